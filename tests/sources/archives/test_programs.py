"""The child processes that decode archives are confined, and never outlive their use."""

import os
import signal
import subprocess
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
import trio

from cas.errors import CorruptError, InputError
from cas.sources.archives import programs
from cas.sources.archives.libarchive import seven_zip_as_tar
from cas.sources.archives.programs import Program
from cas.util.threads import run_blocking
from tests.support.archives import UNPACK, ar_of, shell
from tests.support.environment import children_of, is_running, wait_until
from tests.support.model import MIB, noise


def bsdtar_of(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        for child in children_of(pid):
            if Path(f"/proc/{child}/comm").read_text() == "bsdtar\n":
                return child
    return None


def test_bsdtar_cannot_open_the_file_that_an_mtree_names(tmp_path):
    (tmp_path / "private").write_text("not for the archive")
    (tmp_path / "text").write_text(f"#mtree\n./a type=file contents={tmp_path}/private\n")
    unconfined = subprocess.check_output(["bsdtar", "-cf", "-", "@text"], cwd=tmp_path)
    assert b"not for the archive" in unconfined
    output = []
    with (tmp_path / "text").open() as file, pytest.raises(CorruptError, match="Can't open"):
        output.extend(seven_zip_as_tar(file.fileno()))
    assert b"not for the archive" not in b"".join(output)


def test_an_mtree_is_only_ever_a_file(product):
    text = f"#mtree\n./a type=file contents={product.home}/text\n".encode()
    (product.home / "text").write_bytes(text)
    shell("lz4 text text.lz4", product.home, needs="lz4")
    for name in ("text", "text.lz4"):
        assert product.run("cat", name, *UNPACK).stdout == text
    (product.home / "image").write_bytes(text.ljust(32 << 10, b"\n") + b"\1CD001\1" + bytes(MIB))
    assert "image is truncated or damaged" in product.fails("ls", "image", *UNPACK)


def test_a_7z_member_that_fails_its_crc_is_refused(product):
    (product.home / "a").write_bytes(noise(9000))
    shell(
        "7z a -mx0 a.7z a; printf flip | dd of=a.7z bs=1 seek=99 conv=notrunc", product.home, "7z"
    )
    assert "CRC" in product.fails("ls", "a.7z", *UNPACK)


@pytest.mark.parametrize("options", ["-pword", "-pword -mhe"])
def test_an_encrypted_7z_is_refused(product, options):
    shell(f"echo text >a; 7z a {options} a.7z a", product.home, needs="7z")
    assert "encrypted" in product.fails("ls", "a.7z", *UNPACK)


def test_a_7z_that_asks_for_too_much_memory_is_refused(product):
    shell("echo text >a; 7z a -mhc=off -m0=lzma:d=64k a.7z a", product.home, needs="7z")
    data = bytearray((product.home / "a.7z").read_bytes())
    dictionary = data.index(b"\x03\x01\x01\x05\x5d") + 5
    data[dictionary : dictionary + 4] = b"\xff" * 4
    data[28:32] = zlib.crc32(data[32 + data[12] :]).to_bytes(4, "little")
    data[8:12] = zlib.crc32(data[12:32]).to_bytes(4, "little")
    (product.home / "a.7z").write_bytes(data)
    assert "more memory than the limit" in product.fails("ls", "a.7z", *UNPACK)


def test_a_bomb_is_refused_by_the_size_that_it_states(product):
    script = "truncate -s 1T a; tar c a | head -c 1M | lz4 >a.tar.lz4 || true; rm a"
    shell(script, product.home, needs="lz4")
    (product.home / "a.deb").write_bytes(
        ar_of(
            ("debian-binary", b"2.0\n"), ("data.tar.lz4", (product.home / "a.tar.lz4").read_bytes())
        )
    )
    for name in ("a.tar.lz4", "a.deb"):
        assert "expands past the limit" in product.fails("ls", name, *UNPACK)


def test_a_program_that_stalls_is_ended(monkeypatch):
    monkeypatch.setattr(programs, "STALL_SECONDS", 0.2)
    before = children_of(os.getpid())
    with pytest.raises(InputError, match="sleep made no progress"):
        list(Program("sleep", "coreutils").run(["100"], iter([b"x"])))
    assert children_of(os.getpid()) == before


async def test_cancellation_ends_a_program():
    before = children_of(os.getpid())
    async with trio.open_nursery() as nursery:
        output = Program("sleep", "coreutils").run(["100"], iter(()))
        nursery.start_soon(partial(run_blocking, partial(list, output), abandon=True))
        await run_blocking(
            partial(wait_until, lambda: children_of(os.getpid()) != before, "a child")
        )
        nursery.cancel_scope.cancel()
    await run_blocking(partial(wait_until, lambda: children_of(os.getpid()) == before, "its end"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_program_outlives_the_command(product, number):
    """This one neither reads nor writes, so closed pipes would not end it."""
    shell("echo text >a; 7z a a.7z a; mkdir bin", product.home, needs="7z")
    source = "#include <unistd.h>\nint main() { pause(); }"
    shell(f"echo '{source}' | gcc -xc - -o bin/bsdtar", product.home, needs="gcc")
    product.environment["PATH"] = f"{product.home}/bin:{os.environ['PATH']}"
    with product.popen("ls", "a.7z", *UNPACK, stderr=subprocess.DEVNULL) as command:
        child = wait_until(partial(bsdtar_of, command.pid), "bsdtar to start")
        command.send_signal(number)
    wait_until(lambda: not is_running(child), "bsdtar to end")
