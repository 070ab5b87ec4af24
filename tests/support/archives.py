"""Archives that are made by hand or by the usual tools, and a way to compare trees in full."""

import os
import shutil
import stat
import struct
import subprocess
import zlib
from pathlib import Path

from tests.support.environment import require

UNPACK = ("-q", "unpack=true")


def shell(script, folder, needs=""):
    for program in needs.split():
        require(shutil.which(program), program)
    environment = os.environ | {"TZ": "UTC", "LC_ALL": "C.UTF-8"}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script], cwd=folder, env=environment, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode(errors="replace")


def described(root):
    """The mode, the time in seconds and the content of all below `root`; for a link, its target."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (Path(folder, name) for name in folders + files):
            status = path.lstat()
            found[str(path.relative_to(root))] = (
                os.readlink(path)
                if path.is_symlink()
                else (
                    stat.filemode(status.st_mode),
                    status.st_mtime_ns // 10**9,
                    path.is_file() and path.read_bytes(),
                )
            )
    return found


def zip_records(name, size, crc, offset, *, system=0, attributes=0, extra=b""):
    """The local header of a stored member, and its entry in the index."""
    shared = struct.pack("<5H3I2H", 20, 0, 0, 0, 0x5221, crc, size, size, len(name), len(extra))
    listed = struct.pack("<3H2I", 0, 0, 0, attributes, offset % 2**32)
    return (
        b"PK\x03\x04" + shared + name + extra,
        b"PK\x01\x02" + bytes([20, system]) + shared + listed + name + extra,
    )


def zip_end(entries, offset):
    index, count = b"".join(entries), len(entries)
    return (
        index + b"PK\x05\x06" + struct.pack("<4x2H2I2x", count, count, len(index), offset % 2**32)
    )


def raw_zip(*members):
    """Each is a name in bytes, the content, and perhaps the options of `zip_records`."""
    body, entries = b"", []
    for name, data, *options in members:
        header, entry = zip_records(name, len(data), zlib.crc32(data), len(body), **dict(*options))
        body += header + data
        entries.append(entry)
    return body + zip_end(entries, len(body))


def newc_of(*members):
    """Each is a name, a mode and the content. All are links to one inode."""
    output = b""
    for name, mode, data in (*members, ("TRAILER!!!", 0, b"")):
        fields = (1, mode, 0, 0, 2, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
        for part in (b"070701" + b"%08x" * 13 % fields + name.encode() + b"\0", data):
            output += part + bytes(-len(part) % 4)
    return output


def ar_of(*members):
    return b"!<arch>\n" + b"".join(
        f"{name:16}{0:<24}{644:<8}{len(data):<10}`\n".encode() + data + b"\n" * (len(data) % 2)
        for name, data in members
    )
