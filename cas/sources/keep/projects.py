"""What there is to ask of a project: its record, all that is in it, or what has certain names."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from cas.clients.arvados.api import Api, Record
from cas.fetching.context import FetchContext
from cas.fetching.notes import noted
from cas.sources.keep.answers import Answer

T = TypeVar("T")
Whole = tuple[Record, list[Record]]


class ProjectAnswers:
    """With `recall`, a part is taken from the whole if that was asked for more recently."""

    def __init__(self, uuid: str, api: Api, context: FetchContext) -> None:
        self._uuid = uuid
        self._api = api
        self._context = context
        self._whole = Answer(f"the project {uuid}", api.name, self._ask_for_whole, context)

    async def _ask_for_whole(self) -> Whole:
        return await self._api.project(self._uuid), await self._api.contents(self._uuid)

    async def whole(self, recall: bool) -> Whole:
        return await self._whole.get(recall)

    async def record(self, recall: bool) -> Record:
        ask = partial(self._api.project, self._uuid)
        return await self._part("the record", ask, lambda whole: whole[0], recall)

    async def named(
        self, name: str, spellings: Callable[[], Awaitable[Sequence[str]]], recall: bool
    ) -> list[Record]:
        """What is shown as `name`, and perhaps more. `spellings` gives the names to ask for."""

        async def ask() -> list[Record]:
            return await self._api.contents_named(self._uuid, await spellings())

        return await self._part(f"the name {name!r}", ask, lambda whole: whole[1], recall)

    async def _part(
        self, what: str, ask: Callable[[], Awaitable[T]], take: Callable[[Whole], T], recall: bool
    ) -> T:
        part = Answer(f"{what} in the project {self._uuid}", self._api.name, ask, self._context)
        is_in_whole = (recall or self._context.recalls) and self._whole.is_newer_than(part)
        if noted(f"{part.note_key} is in the whole", is_in_whole):
            return take(await self._whole.get(recall))
        return await part.get(recall)
