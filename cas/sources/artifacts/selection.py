"""Chooses one group for each request of a spec."""

import logging
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from cas.errors import InputError
from cas.sources.artifacts import diagnostics
from cas.sources.artifacts.attributes import ABSENT, MAX, fits, frozen, shown, shown_path, value_at
from cas.sources.artifacts.constraints import Candidate, Choices, Solver, partition
from cas.sources.artifacts.groups import Catalogue, Group
from cas.sources.artifacts.spec import Request, Spec, Term
from cas.util.text import quoted

log = logging.getLogger(__name__)


def select(spec: Spec, catalogues: Mapping[str, Catalogue]) -> list[Group]:
    """Where constraints make two $min or $max compete, the earlier request has its way."""
    matches = [_matching(each, catalogues[each.store.name].groups) for each in spec.requests]
    candidates = [list(_candidates(spec, index, groups)) for index, groups in enumerate(matches)]
    solver = Solver(candidates) if all(candidates) else None
    choices = solver.possible(candidates) if solver else None
    if solver is None or choices is None:
        raise InputError(diagnostics.unmet_constraints(spec, matches))
    for index, request in enumerate(spec.requests):
        if request.extreme:
            choices = next(solver.narrowed(choices, index, _best_first(request, choices[index])))
    for index, request in enumerate(spec.requests):
        choices = _settle(solver, choices, index, request)
    return [only.group for (only,) in choices]


def _matching(request: Request, groups: Sequence[Group]) -> list[Group]:
    found = [group for group in groups if request.group_name in (None, group.name)]
    for name, pattern in request.patterns.items():
        found = [group for group in found if name in group.artifacts]
        for path, wanted in pattern:
            found = [g for g in found if fits(value_at(g.artifacts[name].attributes, path), wanted)]
    if not found:
        raise InputError(diagnostics.no_match(request, groups))
    return found


def _candidates(spec: Spec, index: int, groups: Sequence[Group]) -> Iterator[Candidate]:
    """The groups that have what the constraints compare, and do not contradict themselves."""
    terms = [
        (number, term)
        for number, constraint in enumerate(spec.constraints)
        for request, term in constraint
        if request == index
    ]
    for group in groups:
        values: dict[int, Hashable] = {}
        for number, term in terms:
            value = frozen(term.value_in(group))
            if value is ABSENT or values.setdefault(number, value) != value:
                break
        else:
            yield Candidate(group, values)


def _best_first(request: Request, candidates: Sequence[Candidate]) -> list[list[Candidate]]:
    assert request.extreme
    term, direction = request.extreme
    _check_comparable(request, term, [term.value_in(each.group) for each in candidates])
    by_value = partition(candidates, lambda each: term.value_in(each.group))
    return [by_value[value] for value in sorted(by_value, reverse=direction == MAX)]


def _check_comparable(request: Request, term: Term, values: Sequence[Any]) -> None:
    examples = {int if type(value) is float else type(value): value for value in values}
    if set(examples) not in ({int}, {str}):
        raise InputError(
            f"{quoted(request.name)}: {shown_path(term.path)} must be all numbers or all strings "
            f"to have a least or greatest, but has {' and '.join(map(shown, examples.values()))}"
        )


def _settle(solver: Solver, choices: Choices, index: int, request: Request) -> Choices:
    options = ([each] for each in reversed(choices[index]))
    last, *others = islice(solver.narrowed(choices, index, options), 2)
    if others:
        groups = [each.group for each in reversed(choices[index])]
        if not request.extreme:
            raise InputError(diagnostics.ambiguity(request, groups))
        log.warning("%s", diagnostics.tie(request, groups, last[index][0].group))
    return last
