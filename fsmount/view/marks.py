"""The inode numbers and times that entries are shown with once their source has moved."""

from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from cas.tree import Directory, Entry

ROOT_NUMBER = 1
_FIRST_NUMBER = 2
_NUMBER_MASK = 2**60 - 1  # The most that Python keeps in 32 bytes.
_DIRECTORY_BIT = 2**60
_DISK_BIT = 2**52  # A double holds every number below twice this.
# Far more than a double rounds away, even from a number to which an overlay has added its top bit.
_STEP = 2**32 + 1


def inode_number(value: int) -> int:
    return max(value & _NUMBER_MASK, _FIRST_NUMBER)


def next_number(taken: int) -> int:
    """The number to try in place of one that is taken.

    JavaScript keeps inode numbers as doubles, and takes two files whose numbers round alike for
    one. Hashes are far enough apart for that, but their neighbours are not.
    """
    return inode_number(taken + _STEP)


def number_on_disk(number: int) -> int:
    """What to show for a file that has `number` on a disk, where neighbours are common."""
    if number < _DISK_BIT:
        return number | _DISK_BIT  # The low 32 bits stay, as git's index has recorded those.
    return inode_number(xxh3_64_intdigest(b"%d" % number))


class Mark(NamedTuple):
    """What tools tell one version of an entry from another by."""

    content: int  # A hash of its path and fingerprint.
    number: int
    mtime_ns: int
    moved_ns: int  # The move that brought this fingerprint, or 0 if the first mount had it.

    @property
    def is_directory(self) -> bool:
        return bool(self.content & _DIRECTORY_BIT)


def content_hash(path_hash: int, entry: Entry) -> int:
    kind = _DIRECTORY_BIT if isinstance(entry, Directory) else 0
    return xxh3_64_intdigest(entry.fingerprint, path_hash) & _NUMBER_MASK | kind


def new_mark(content: int, mtime_ns: int, moved_ns: int = 0) -> Mark:
    return Mark(content, inode_number(content ^ moved_ns), moved_ns or mtime_ns, moved_ns)


class Record(NamedTuple):
    """The marks of one version of a directory, and of its entries by the hashes of their paths."""

    own: Mark
    marks: dict[int, Mark] | None = None  # None if they all follow from its own.
    dates_entries: bool = False

    def mark_of(self, path_hash: int, entry: Entry) -> Mark:
        content = content_hash(path_hash, entry)
        if self.marks and (mark := self.marks.get(path_hash)) and mark.content == content:
            return mark
        mtime_ns = self.own.mtime_ns if self.dates_entries else entry.mtime_ns
        return new_mark(content, mtime_ns, self.own.moved_ns)
