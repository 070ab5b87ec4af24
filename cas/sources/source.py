"""What each kind of source implements."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from cas.errors import OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.last_known import Record, Recorded
from cas.sources.spec import SourceSpec
from cas.tree import Directory


@dataclass(frozen=True)
class Revision:
    """A source as it was at one moment."""

    root: Directory
    id: str = ""  # Short, and equal only for equal content: a commit, a digest.
    # The source text, if it differs, and the qualifiers that name exactly this revision.
    exact_source: str | None = None
    exact_qualifiers: Mapping[str, str] = field(default_factory=dict)
    # After how many seconds to resolve it again, for a source that follows changes by default.
    max_staleness: float | None = None
    # What else a lock or a pin may call it: another checksum, or a digest in a server's CAS.
    aliases: Collection[str] = ()
    tree_digest: str | None = None  # Of the Directory that a server has made of it: HASH/SIZE.
    server_outage: str | None = None  # Why it came from its origin, though it has a server.

    def is_named(self, name: str) -> bool:
        return name == self.id or name in self.aliases


class Source(ABC):
    """One address, for as long as it is mounted. What it holds open goes in `context.resources`."""

    qualifiers: Collection[str] = ()  # Those that it takes beside `directory`.

    def __init__(self, spec: SourceSpec, context: FetchContext) -> None:
        self.spec = spec
        self.context = context
        self.name = str(spec)
        self.parse()

    def parse(self) -> None:  # noqa: B027  Some kinds have nothing to parse.
        """Make sense of `spec`, without I/O."""

    @abstractmethod
    async def resolve(self) -> Revision:
        """The current revision."""

    async def recall(self) -> Revision:
        """The last known revision, without the network."""
        raise OfflineError(self.name)


class RecordedSource(Recorded[Revision], Source):
    """A source whose revision one record describes. It sets `key`, and has `fetch` and `open`."""

    is_fixed = False  # Whether its text names one revision for ever.

    @abstractmethod
    async def fetch(self, known: Record | None) -> Record:
        """Ask the origin for the current record. `known` is the last one."""

    async def ask(self, known: Record | None) -> tuple[Record, Revision]:
        started = time.time()
        record = await self.fetch(known) | {"time": started}
        revision = await self.open(record)
        await revision.root.list()  # A root that cannot be read must not replace one that can.
        return record, revision

    def is_current(self, known: Record) -> bool:
        age = time.time() - known.get("time", 0)
        return self.is_fixed or 0 <= age < (self.spec.max_age or 0)
