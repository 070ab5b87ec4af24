"""Says on one line why a spec selects nothing, or too much, and what comes nearest."""

from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from heapq import nsmallest
from itertools import islice

from cas.sources.artifacts.attributes import (
    ABSENT,
    MAX,
    MIN,
    fits,
    frozen,
    leaves,
    shown,
    shown_path,
    value_at,
)
from cas.sources.artifacts.groups import Group
from cas.sources.artifacts.spec import Constraint, Request, Spec, Term
from cas.util.text import quoted

_SHOWN = 3


def _subject(request: Request) -> str:
    names = _some([quoted(name) for name in request.patterns])
    return f"{names} in the store {quoted(request.store.name)}"


def _some(items: Sequence[str], separator: str = ", ") -> str:
    more = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return separator.join(items[:_SHOWN]) + more


def no_match(request: Request, groups: Sequence[Group]) -> str:
    start = f"no group matches {_subject(request)}"
    if not groups:
        return f"{start}: the store is empty"
    known = {name for group in groups for name in group.artifacts}
    for name in request.patterns:
        if name not in known:
            near = get_close_matches(name[:200], list(islice(sorted(known), 5000)), _SHOWN, 0)
            return f"{start}: none has {quoted(name)}; nearest: {', '.join(map(quoted, near))}"

    def distance(group: Group) -> tuple[int, int]:
        lacking = sum(name not in group.artifacts for name in request.patterns)
        return lacking, len(_misfits(request, group))

    nearest = nsmallest(_SHOWN, reversed(groups), key=distance)  # Of equals, the newest.
    described = (f"{quoted(g.name)} ({_some(list(_reasons(request, g)))})" for g in nearest)
    return f"{start}; nearest: {', '.join(described)}"


def _misfits(request: Request, group: Group) -> dict[tuple[str, ...], tuple[object, object]]:
    return {
        path: (value, wanted)
        for name, pattern in request.patterns.items()
        if name in group.artifacts
        for path, wanted in pattern
        if not fits(value := value_at(group.artifacts[name].attributes, path), wanted)
    }


def _reasons(request: Request, group: Group) -> Iterator[str]:
    if request.group_name not in (None, group.name):
        yield f"it is not named {quoted(request.group_name or '')}"
    yield from (f"it lacks {quoted(n)}" for n in request.patterns if n not in group.artifacts)
    for path, (value, wanted) in _misfits(request, group).items():
        instead = "" if wanted in (MIN, MAX) else f", not {shown(wanted)}"
        yield f"{shown_path(path)} is {shown(value)}{instead}"


def _differences(request: Request, groups: Sequence[Group]) -> str:
    """The first few groups, each with the attributes that tell it from the others."""
    few = groups[:_SHOWN]
    name = next(iter(request.patterns))  # An invariant makes every artifact's attributes differ.
    paths = dict.fromkeys(path for g in few for path, _ in leaves(g.artifacts[name].attributes))
    terms = [Term(name, path) for path in paths]
    differing = [term for term in terms if len({frozen(term.value_in(g)) for g in few}) > 1]

    def describe(group: Group) -> str:
        values = [f"{shown_path(term.path)} is {shown(term.value_in(group))}" for term in differing]
        return f"{quoted(group.name)} ({_some(values)})"

    return ", ".join(map(describe, few)) + ", ..." * (len(groups) > _SHOWN)


def ambiguity(request: Request, groups: Sequence[Group]) -> str:
    return (
        f"{len(groups):,} groups match {_subject(request)}: {_differences(request, groups)}; "
        f"add an attribute to the spec, or make one {MIN} or {MAX}"
    )


def tie(request: Request, groups: Sequence[Group], taken: Group) -> str:
    return (
        f"{len(groups):,} groups tie for {_subject(request)}: {_differences(request, groups)}; "
        f"taking the last in the store, {quoted(taken.name)}"
    )


def unmet_constraints(spec: Spec, matches: Sequence[Sequence[Group]]) -> str:
    def offers(index: int, term: Term) -> dict[object, object]:
        values = (term.value_in(group) for group in reversed(matches[index]))
        return {frozen(value): value for value in values if value is not ABSENT}

    def can_hold(constraint: Constraint) -> bool:
        return bool(set.intersection(*(set(offers(*each)) for each in constraint)))

    def describe(index: int, term: Term) -> str:
        values = _some([shown(value) for value in offers(index, term).values()])
        owner = quoted(spec.requests[index].name)
        return f"{shown_path(term.path)} of {owner} " + (
            f"can be {values}" if values else "is absent"
        )

    for number, constraint in enumerate(spec.constraints):
        if not can_hold(constraint):
            offered = "; ".join(describe(*each) for each in constraint)
            return f"no groups satisfy constraints[{number}]: {offered}"
    offered = "; ".join(describe(*each) for constraint in spec.constraints for each in constraint)
    return f"no groups satisfy all the constraints at once: {offered}"
