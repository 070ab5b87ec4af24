"""Narrows several lists of candidates to those that can be chosen together.

Each constraint is a variable, and a candidate gives a value to some of them. Dropping whatever has
no partner in another list takes linear time, and leaves only candidates that are part of a whole
choice, unless constraints form a ring. Only then is there any searching.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import permutations
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from cas.errors import InputError
from cas.sources.artifacts.groups import Group

T = TypeVar("T")

_SPARE_COMPARISONS = 5_000_000
_COMPARISONS_PER_CANDIDATE = 200


class Candidate(NamedTuple):
    """A group that matches a request, and the values that it gives to the constraints."""

    group: Group
    values: dict[int, Hashable]  # By constraint.


Choices = list[list[Candidate]]  # For each request.


def partition(items: Iterable[T], key: Callable[[T], Any]) -> dict[Any, list[T]]:
    parts: dict[Any, list[T]] = {}
    for item in items:
        parts.setdefault(key(item), []).append(item)
    return parts


class Solver:
    """Finds which candidates of the requests meet the constraints together."""

    def __init__(self, choices: Choices) -> None:
        """No list may be empty."""
        variables = [set(candidates[0].values) for candidates in choices]
        # For each request: the others that depend on it, and what they must agree on.
        self._links: list[list[tuple[int, itemgetter[Any]]]] = [[] for _ in choices]
        for one, other in permutations(range(len(choices)), 2):
            if shared := variables[one] & variables[other]:
                self._links[one].append((other, itemgetter(*shared)))
        self._budget = _SPARE_COMPARISONS + _COMPARISONS_PER_CANDIDATE * sum(map(len, choices))

    def possible(self, choices: Choices) -> Choices | None:
        """What is left of `choices`, or None if no whole choice can be made."""
        reduced = self._reduced(choices, range(len(choices)))
        return reduced if reduced and self._has_solution(reduced) else None

    def narrowed(
        self, choices: Choices, index: int, options: Iterable[list[Candidate]]
    ) -> Iterator[Choices]:
        """What follows from each of the `options` for one request that leaves a whole choice."""
        for option in options:
            reduced = self._reduced([*choices[:index], option, *choices[index + 1 :]], [index])
            if reduced and self._has_solution(reduced):
                yield reduced

    def _has_solution(self, choices: Choices) -> bool:
        for index, candidates in enumerate(choices):
            if self._links[index] and len(candidates) > 1:
                options = partition(candidates, lambda each: tuple(each.values.values()))
                if len(options) > 1:
                    return any(self.narrowed(choices, index, options.values()))
        return True

    def _reduced(self, choices: Choices, changed: Sequence[int]) -> Choices | None:
        choices, pending = list(choices), set(changed)
        while pending:
            index = min(pending, key=lambda each: len(choices[each]))
            pending.remove(index)
            for other, key in self._links[index]:
                self._spend(len(choices[index]) + len(choices[other]))
                offered = {key(each.values) for each in choices[index]}
                kept = [each for each in choices[other] if key(each.values) in offered]
                if not kept:
                    return None
                if len(kept) < len(choices[other]):
                    choices[other] = kept
                    pending.add(other)
        return choices

    def _spend(self, comparisons: int) -> None:
        self._budget -= comparisons
        if self._budget < 0:
            raise InputError("the constraints leave too much to search; narrow the attributes")
