"""The table of settings, whose rows are the fields of a mount's plan.

The options, the keys of a config, what a child inherits and each "does not apply" follow from it.
"""

import math
import os
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path

from cas.clients.reapi.remote import Remote
from cas.digest import FUNCTIONS
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, SourceSpec
from cas.util.listen import Listen
from fsmount.plan import values
from fsmount.plan.kinds import ALL, CLONE, OUTPUTS, OVERLAYS, PLAIN, READ_ONLY
from fsmount.plan.places import descriptor_in
from fsmount.plan.setting import BESIDE, TOP, Setting, setting, settings_of
from fsmount.plan.values import DIRECTORY, FILE, FLAG, SECONDS, TIMEOUT, one_of

DEFAULT_TIMEOUT = 60.0
_NOT_SHARED = {"in_config": (), "is_inherited": False}  # For one mount, on its command line.
_OF_A_CHILD = {"in_config": (BESIDE,), "is_inherited": False}


@dataclass(frozen=True, kw_only=True)
class Access:
    """The settings of every command that reads sources, with or without a mount."""

    cache_dir: Path = setting(
        DIRECTORY, "Where the cache is.  [default: ~/.cache/fsmount]", values.default_cache_dir
    )
    cache_size: int | None = setting(
        values.CACHE_SIZE, "The cache's limit on disk, which it remembers.  [default: 10G]"
    )
    offline: bool = setting(FLAG, "Serve only what is in the cache.")
    timeout: float = setting(
        TIMEOUT, "The longest that a call waits without progress.  [default: 60]", DEFAULT_TIMEOUT
    )


@dataclass(frozen=True, kw_only=True)
class Plan(Access):
    """Everything that one mount was asked for. Only `resolve.py` makes one."""

    kind: str
    mount_point: Path  # Without symlinks.
    source: SourceSpec | None = None  # Or else there is a config.
    # A config's link leads to the mount point of its child, which exists only while it is mounted.
    # What was written to a bare directory would be hidden.
    is_child: bool = False
    # A clone's server, which is no part of its source, as the clone is the same with any or none.
    # Otherwise these are for the sources of a config, and the first two set the file's own aside.
    remote: Remote | None = None
    max_staleness: float | None = None
    fetch_timeout: float = DEFAULT_FETCH_TIMEOUT
    source_profiles: tuple[tuple[str, Path], ...] = ()  # Each with the name of its source.
    # With a config, the settings that the command line gave, which the file cannot change.
    given: tuple[str, ...] = field(default=(), compare=False)

    config: Path | None = setting(
        FILE, "Mount the sources in this file, each as a directory.", **_NOT_SHARED
    )
    lock: Path | None = setting(
        FILE, "Record each revision here.  [default: beside --config]", kinds=PLAIN, **_NOT_SHARED
    )
    locked: bool = setting(
        FLAG, "Mount exactly what the lock file records.", kinds=PLAIN, **_NOT_SHARED
    )
    writable: Path | None = setting(DIRECTORY, "Allow edits, and keep them in DIR.", **_OF_A_CHILD)
    overlay: str | None = setting(
        one_of("kernel", "daemon"),
        "What lays the edits over the tree.  [default: kernel for root, if it can]",
        kinds=OVERLAYS,
        elsewhere="daemon",
        **_NOT_SHARED,
    )
    output_service: Path | None = setting(
        values.SOCKET, "With outputs:, where Bazel is to call.", kinds={OUTPUTS}, **_OF_A_CHILD
    )
    depth: int | None = setting(
        values.DEPTH, "Fetch only so many commits.", kinds={CLONE}, **_OF_A_CHILD
    )
    no_submodules: bool = setting(FLAG, "Leave the submodules empty.", kinds={CLONE}, **_NOT_SHARED)
    wait: bool = setting(
        FLAG, "Return only once the history is there.", kinds={CLONE}, **_NOT_SHARED
    )
    verify: str = setting(
        one_of("first", "streaming"),
        "With streaming, serve a large blob as it arrives, before it is checked.",
        "first",
    )
    record: Path | None = setting(
        FILE, "Write which paths are used to FILE.", kinds=ALL - {OUTPUTS}, **_NOT_SHARED
    )
    profile: Path | None = setting(
        FILE,
        "Fetch the paths in FILE ahead of use.",
        kinds=ALL - {OUTPUTS},
        in_config=(TOP, BESIDE),
        is_inherited=False,
    )
    no_prefetch: bool = setting(FLAG, "Fetch only what is read, or a profile names.")
    max_inodes: int = setting(
        values.INODES, "Keep about this many entries in memory.  [default: 340000]", 340_000
    )
    metrics: Listen | None = setting(
        values.HOST_PORT, "Serve Prometheus metrics.", is_inherited=False
    )
    allow_other: bool = setting(FLAG, "Let other users read the mount.")
    noexec: bool = setting(FLAG, "Let no file in the mount be run.")

    @property
    def label(self) -> str:
        return str(self.source or self.config)

    @property
    def descriptor(self) -> int | None:
        """That of a mount which someone else has made, if the mount point is /dev/fd/N."""
        return descriptor_in(self.mount_point)

    @property
    def place(self) -> Path:
        """What the mount's log and times are kept by. Many mounts may have one descriptor."""
        if self.descriptor is None:
            return self.mount_point
        return self.mount_point / sha256(os.fsencode(self.label)).hexdigest()[:12]


SETTINGS = settings_of(Plan)
# These are fields of a `SourceSpec`. At the top of a config, one is the default for its sources.
_OF_A_SOURCE = (
    Setting("max_age", SECONDS, "Accept nothing that was fetched longer ago.", PLAIN, (BESIDE,)),
    Setting(
        "max_staleness",
        values.STALENESS,
        "Follow a ref that moves: ask again when it is used after this long.",
        {READ_ONLY},
        (TOP, BESIDE),
        elsewhere=math.inf,
    ),
    Setting(
        "digest_function",
        one_of(*FUNCTIONS)._replace(metavar="NAME"),
        f"One of {', '.join(FUNCTIONS)}.  [default: the server's]",
        ALL - {CLONE},
        (BESIDE,),
    ),
    Setting(
        "fetch_timeout",
        TIMEOUT,
        "How long --remote may take to fetch a URI.  [default: --timeout if given, or 600]",
        PLAIN | {CLONE},
        (TOP, BESIDE),
    ),
)
SOURCE_SETTINGS = {each.name: each for each in _OF_A_SOURCE}
ALL_SETTINGS = SETTINGS | SOURCE_SETTINGS
