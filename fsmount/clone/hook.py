"""git's fsmonitor hook: `hook.py FOLDER WORK_TREE 2 TOKEN` prints a token and what has changed.

Nearly every git command runs it, so it is a script that imports next to nothing.
"""

import _socket
import ctypes
import posix
import sys

_ANY_NAME = b"/-"  # git looks through a directory again if it is told of any name in it.


def write_back() -> None:
    """The daemon hears of a change to a shared mapping only once the kernel writes it back."""
    ctypes.CDLL(None).syncfs(posix.open(".", posix.O_RDONLY))


def ask(folder: str, token: bytes) -> list[bytes]:
    """The new token, the commit if `token` is unknown, and the paths."""
    connection = _socket.socket(_socket.AF_UNIX)
    # The folder's own path may be too long for a socket's.
    connection.connect(f"/proc/self/fd/{posix.open(folder, posix.O_PATH)}/monitor")
    connection.sendall(token)
    connection.shutdown(_socket.SHUT_WR)
    answer = b"".join(iter(lambda: connection.recv(1 << 20), b""))
    if not answer.endswith(b"\0end"):
        raise ConnectionError
    return answer.split(b"\0")[:-1]


def staged(commit: bytes) -> list[bytes]:
    """Where the index differs from the commit: an edit that has been undone leaves no trace."""
    import subprocess

    command = [b"git", b"-c", b"core.fsmonitor=false", b"diff-index", b"--cached", b"--name-only"]
    return subprocess.check_output([*command, b"-z", commit, b"--"]).split(b"\0")[:-1]


def directories_in(top: bytes) -> list[bytes]:
    """git does not take it that what it knew of these is gone with a directory that has moved."""
    found = [top]
    for directory in found:
        try:
            with posix.scandir(directory) as entries:
                inner = (each for each in entries if each.is_dir(follow_symlinks=False))
                found += [each.path for each in inner if each.name != b".git"]
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            pass
    return found


def main(folder: str, work_tree: str, _version: str, token: str) -> int:
    if posix.getcwd() != work_tree:  # A copy, or a work tree that was added: git has to look.
        sys.stdout.buffer.write(b"elsewhere\0/\0")
        return 0
    try:
        write_back()
        now, commit, *paths = ask(folder, token.encode(errors="replace"))
    except OSError:  # Then git looks for itself.
        return 1
    walked: set[bytes] = set()
    for top in sorted(path[:-1] for path in paths if path.endswith(b"/")):
        if top not in walked:
            walked.update(directories_in(top))
    paths += [each + _ANY_NAME for each in walked]
    if commit:
        paths += [_ANY_NAME[1:], *staged(commit)]
    sys.stdout.buffer.write(b"\0".join([now, *paths, b""]))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
