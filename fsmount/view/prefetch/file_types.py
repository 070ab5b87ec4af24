"""The types of file that a reader takes, so that one who takes `*.c` is not sent the videos."""

_HIDDEN = b"."
_TYPES_OF_A_FULL_SCAN = 5
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"000000000")  # As in part.001 and part.002.


def _type_of(name: bytes) -> bytes:
    if name.startswith(_HIDDEN):
        return _HIDDEN
    _, dot, suffix = name.rpartition(b".")
    return suffix.lower().translate(_DIGITS_ALIKE) if dot else b""


class FileTypes:
    """The suffixes of the names that a reader has asked for. One who takes many is given all."""

    def __init__(self) -> None:
        self._types: set[bytes] = set()
        self.takes_all = False

    def __len__(self) -> int:
        """Hidden files do not count: a search reads .gitignore, whatever it is looking for."""
        return len(self._types) - (_HIDDEN in self._types)

    def __contains__(self, name: bytes) -> bool:
        return self.takes_all or _type_of(name) in self._types

    def add(self, name: bytes) -> bool:
        """True if more is taken now than before."""
        if name in self:
            return False
        self._types.add(_type_of(name))
        self.takes_all = len(self) >= _TYPES_OF_A_FULL_SCAN
        return True
