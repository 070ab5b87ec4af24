"""What the daemon adds to a git directory. No listing shows it, and so no copy has it.

fsmount/config       the settings that make git lazy
fsmount/login        a password that was in the URL
fsmount/objects/     the alternate, which on the disk is an empty directory
fsmount/changes-N/   the monitor's answers for repository N
fsmount/start/       a directory that git passes as it starts
"""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote

from cas.digest import SHA256, Digest
from cas.sources.git.address import Address
from cas.sources.git.settings import Settings
from cas.tree import Directory, Entry, File, Guess, Listing
from cas.util.durable import write_whole
from fsmount.clone.git_directory import SERVED, config_text
from fsmount.clone.monitor import hook_command
from fsmount.clone.state import Repository

_LOGIN_HELPER = (
    '!f() { [ "$1" != get ] || git credential-store '
    f'--file="$(git rev-parse --git-common-dir)/{SERVED}/login" get; }}; f'
)


class _Text:
    """The reader of one blob that is in memory."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def is_local(self, _: Digest) -> bool:
        return True

    async def prefetch(self, _: Iterable[Digest], guess: Guess | None = None) -> None:
        pass

    async def read(self, digest: Digest, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]


def text_file(text: bytes, mode: int, time_ns: int) -> File:
    return File(_Text(text), SHA256.digest_of(text), mode, time_ns)


class Unlisted(Directory):
    """A directory that looks empty, but whose entries can be opened by their names."""

    may_be_guessed = False

    def __init__(self, name: str, entries: Mapping[bytes, Entry]) -> None:
        self._identity = sha256(os.fsencode(name)).digest()
        self.entries = dict(entries)

    @property
    def identity(self) -> bytes:
        return self._identity

    async def list(self) -> Listing:
        return Listing(())

    async def find_unlisted(self, name: bytes) -> Entry | None:
        return self.entries.get(name)


class Answers(Unlisted):
    """The directory in which each name is a question for a repository's monitor."""

    is_read_only = True

    def __init__(self, repository: Repository) -> None:
        super().__init__(f"changes-{repository.number}", {})
        self.repository = repository


class GitDirectory(Unlisted):
    """What lies beneath a repository's git directory."""

    def __init__(self, repository: Repository, served: Mapping[bytes, Entry]) -> None:
        name = repository.git_directory
        super().__init__(name, {SERVED.encode(): Unlisted(f"{name}/{SERVED}", served)})
        self.repository = repository

    def add_module(self, inner: "GitDirectory") -> None:
        own, directory = self.repository.git_directory, self.entries
        *folders, last = inner.repository.git_directory.removeprefix(f"{own}/").split("/")
        for name in folders:
            folder = directory.setdefault(os.fsencode(name), Unlisted(name, {}))
            assert isinstance(folder, Unlisted)
            directory = folder.entries
        directory[os.fsencode(last)] = inner


def git_directory_of(
    repository: Repository,
    address: Address,
    user: Settings,
    login: bytes | None,
    objects: Directory,
    start: Directory,
) -> GitDirectory:
    answers, time_ns = f"changes-{repository.number}", repository.commit.time_ns
    settings = [
        ("core.fsmonitor", hook_command(f"{SERVED}/{answers}")),
        ("core.fsmonitorHookVersion", "2"),
        ("fsmonitor.allowRemote", "true"),  # Newer gits take any FUSE mount for a remote one.
        # Repacking opens every object of the alternate, and so must not happen unasked.
        ("gc.auto", "0"),
        ("maintenance.auto", "false"),
        # git passes over a file that is absent, but stops if it cannot tell. Without the daemon it
        # would go on from what the kernel remembers, and may find nothing to commit.
        ("include.path", "start/is-the-fsmount-daemon-running"),
    ]
    if not (user.get("core.fsync") or user.get("core.fsyncobjectfiles")):
        settings += [("core.fsync", "committed"), ("core.fsyncMethod", "batch")]
    settings += address.login_settings(_LOGIN_HELPER if login else None, f"http.{address.site}")
    served: dict[bytes, Entry] = {
        b"config": text_file(config_text(settings), 0o400 if address.headers else 0o444, time_ns),
        b"objects": objects,
        b"start": start,
        answers.encode(): Answers(repository),
    }
    if login:
        served[b"login"] = text_file(login, 0o400, time_ns)
    return GitDirectory(repository, served)


def kept_login(path: Path, address: Address) -> bytes | None:
    """Returns the last password that was given, as git stores one, and keeps it there. Blocks."""
    kept = path.read_bytes() if path.exists() else None
    if not (address.login and address.login[1]):
        return kept
    login, password = (quote(os.fsencode(each), safe="") for each in address.login)
    line = (address.site.replace("://", f"://{login}:{password}@") + "\n").encode()
    if line != kept:
        with suppress(OSError):  # A full disk must not keep its owner from removing something.
            write_whole(path, line, 0o600)
    return line
