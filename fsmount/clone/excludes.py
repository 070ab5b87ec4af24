"""Hides from git what programs put at the top of a file system, which a clone's work tree is."""

from pathlib import Path

from cas.util.durable import write_whole

_RULES = b"""\
# Programs make these at the top of any file system, and so of this clone.
/.Trash-*/
/.pnpm-store/
"""


def add_excludes(git_directory: Path) -> None:
    """Puts our rules before the user's, which thus override them. Blocks on the disk."""
    path = git_directory / "info/exclude"
    path.parent.mkdir(exist_ok=True)
    text = path.read_bytes() if path.exists() else b""
    if _RULES not in text and not path.is_symlink():
        write_whole(path, _RULES + text.removeprefix(b"\xef\xbb\xbf"))
