"""The digests of outputs, and their labels.

A file is labelled when Bazel stages or finalizes it. While it is unchanged and at that place, the
label vouches that Bazel remembers no other digest there. That of a replacement does not, as yet.
"""

import os
import stat
from contextlib import suppress
from functools import partial

from cachetools import LRUCache

from cas.digest import Digest, HashFunction
from cas.util.threads import run_blocking
from fsmount.edits import marks
from fsmount.edits.inodes import Inode, Inodes
from fsmount.edits.syscalls import forced
from fsmount.outputs.labels import Label, check_of, doubted, parse_label
from fsmount.outputs.staged import staged_file

_FINALIZED = "user.fsmount.final"  # The label of a local file. Empty once that has been edited.
_CHUNK_BYTES = 1 << 20
_HASHED_ON_THE_LOOP = 64 << 10
_REMEMBERED = 4096


class OutputDigests:
    """Labels files, and has to be told of each write before it happens."""

    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        # From BatchStat to FinalizeArtifacts. Any other object means that hashing is under way.
        self._hashed: LRUCache[Inode, object] = LRUCache(_REMEMBERED)
        self._last_written: Inode | None = None

    def note_writing(self, inode: Inode) -> None:
        if inode is not self._last_written:
            self._hashed.pop(inode, None)
            if self._finalized(inode):
                forced(os.setxattr, self._inodes.file_of(inode), _FINALIZED, b"")
            self._last_written = inode

    def _finalized(self, inode: Inode) -> bytes | None:
        file = self._inodes.file_of(inode)
        is_labelled = _FINALIZED in forced(os.listxattr, file)
        return forced(os.getxattr, file, _FINALIZED) if is_labelled else None

    def known(
        self, inode: Inode, place: bytes, function: HashFunction
    ) -> tuple[Digest | None, bool]:
        """Returns a regular file's digest by its label, and whether the label vouches for it."""
        if file := staged_file(inode):
            assert isinstance(file.content, Digest)
            label, check = Label(file.content, file.check), check_of(place)
        else:
            found, check = parse_label(self._finalized(inode) or b""), self._check(inode, place)
            if not found or found.check not in (check, doubted(check)):
                return None, False
            label = found
        return label.digest if label.digest.function is function else None, label.check == check

    async def of_new_file(self, inode: Inode, function: HashFunction) -> Digest | None:
        """Returns None for an output that has been edited, which Bazel is to judge by its times."""
        if staged_file(inode) or self._finalized(inode) == b"":
            return None
        return await self._hash(inode, function)

    async def finalize(
        self, inode: Inode, place: bytes, digest: Digest, *, is_replacement: bool
    ) -> None:
        """Bazel believes that it has this digest. It is labelled if that is so."""
        file = staged_file(inode)
        if not file and not stat.S_ISREG(self._inodes.status(inode).st_mode):
            return
        known, _ = self.known(inode, place, digest.function)
        if (known or await self._hash(inode, digest.function)) != digest:
            return
        check = check_of(place) if file else self._check(inode, place)
        label = Label(digest, doubted(check) if is_replacement else check)
        with suppress(OSError):  # On a full disk, say. Without it, Bazel looks for itself.
            if not file:
                forced(os.setxattr, self._inodes.file_of(inode), _FINALIZED, str(label).encode())
            elif file.check != label.check:
                marks.set_origin(self._inodes.file_of(inode), marks.LowerOrigin(None, str(label)))
                file.check = label.check

    def _check(self, inode: Inode, place: bytes) -> int:
        """With the time and size, for a change that was made while nothing was mounted."""
        status = self._inodes.status(inode)
        return check_of(b"%b %d %d" % (place, status.st_mtime_ns, status.st_size))

    async def _hash(self, inode: Inode, function: HashFunction) -> Digest | None:
        """None if it is written to meanwhile."""
        known = self._hashed.get(inode)
        if isinstance(known, Digest) and known.function is function:
            return known
        if inode.is_stub:  # One whose label is damaged.
            return None
        attempt = self._hashed[inode] = object()
        self._last_written = None
        descriptor = os.dup(self._inodes.descriptor(inode, os.O_RDONLY))
        try:
            work = partial(_digest_of, descriptor, function)
            is_small = os.fstat(descriptor).st_size <= _HASHED_ON_THE_LOOP
            digest = work() if is_small else await run_blocking(work)
        finally:
            os.close(descriptor)
        if self._hashed.get(inode) is not attempt:
            return None
        self._hashed[inode] = digest
        return digest


def _digest_of(descriptor: int, function: HashFunction) -> Digest:
    offsets = range(0, os.fstat(descriptor).st_size, _CHUNK_BYTES)
    return function.digest_of_chunks(os.pread(descriptor, _CHUNK_BYTES, at) for at in offsets)
