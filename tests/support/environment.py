"""What the tests need from the machine."""

import os
import re
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
FSMOUNT = Path(sys.executable).with_name("fsmount")
LOOPBACK = "127.0.0.1"


def require(is_present, what):
    if not is_present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is missing; run ./dev test")


def peer_program(peer, pattern):
    found = next((ROOT / ".peers" / peer).glob(pattern), None)
    require(found, f"the peer {peer}")
    return found


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the outside test data {name} is not here")
    return SHARED / name


def wait_until(condition, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.005)
    return result


def free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


class RefusingPort:
    """A port that is ours and has no listener, like that of a server which is down."""

    def __enter__(self):
        self._socket = socket.socket()
        self._socket.bind((LOOPBACK, 0))
        return self._socket.getsockname()[1]

    def __exit__(self, *_):
        self._socket.close()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def _of_each(pid, folder, read):
    """Threads and descriptors come and go while they are read."""
    found = []
    with suppress(FileNotFoundError, ProcessLookupError):
        for path in Path(f"/proc/{pid}/{folder}").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):
                found.append(read(path))
    return found


def open_files(pid):
    return _of_each(pid, "fd", os.readlink)


def thread_files(pid, name):
    return _of_each(pid, "task", lambda thread: (thread / name).read_text())


def children_of(pid):
    return [int(child) for text in thread_files(pid, "children") for child in text.split()]


def processes_naming(text):
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        try:
            found += [path] if text.encode() in path.read_bytes() else []
        except OSError:
            continue
    return found


def disk_use(directory):
    """In bytes, as `du` counts, of a directory that may be changing."""
    total = 0
    for folder, _, names in os.walk(directory):
        for path in (folder, *(os.path.join(folder, name) for name in names)):
            try:
                total += os.lstat(path).st_blocks * 512
            except FileNotFoundError:
                continue
    return total


def anonymous_memory(pid: int) -> int:
    """Not the resident size, which counts the cache's mapped pages."""
    try:
        found = re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    except OSError:
        return 0
    return int(found[1]) << 10 if found else 0
