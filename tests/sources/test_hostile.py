"""A source that is not git is data too: no name, link or mode in it reaches outside a copy."""

import io
import json
import os
import random
import stat
import subprocess
import tarfile
import zipfile
from contextlib import suppress
from typing import NamedTuple

import pytest

from cas.clients.reapi.protos.storage_pb2 import Directory
from cas.sources.artifacts.far import write_far
from cas.sources.artifacts.merkle import merkle_root
from fsmount.edits.marks import WHITEOUT_TARGET
from tests.sources.buildpacks.images import LAYERS, Layout, digest_of
from tests.support.environment import LOOPBACK
from tests.support.fake_keep import BlockServer, locator
from tests.support.file_server import FileServer
from tests.support.model import Link
from tests.support.product import Mounted

DATA = b"theirs"
_ODD = [
    b"upper",
    b"copy",
    b".wh.a",
    b".wh..wh..opq",
    b"-rf",
    b"a\rb",
    b"$(x)",
    b"a\\..",
    b"\x1b[2J",
]
_MODE = 0o7777


class Member(NamedTuple):
    """A file, or a symlink if it has a target. A name in its path may be invalid."""

    names: list[bytes]
    target: bytes | None = None

    @property
    def path(self):
        return b"/".join(self.names)


def members_of(seed, outside):
    """Seed 0 is odd but valid. Each of the others also has one way out."""
    generator = random.Random(seed)
    members = [
        Member([*generator.sample(_ODD, depth), b"f%d" % number], target)
        for number, target in enumerate([None] * 4 + [outside, b"../../outside/kept", b"/"])
        for depth in [generator.randrange(3)]
    ]
    ways_out = [
        [],
        [Member([b"a", *[b".."] * 4, b"outside", b"kept"])],
        [Member([b"a", b"../../../../outside/kept"]), Member([outside + b"/kept"])],
        [Member([b"out"], outside), Member([b"out", b"kept"])],
        [Member([b"out"], outside + b"/kept"), Member([b"out"])],
        [Member([b"\x1b[2J", b"x" * 256])],
    ]
    return members + ways_out[seed]


def tar_of(members):
    with tarfile.open(fileobj=(output := io.BytesIO()), mode="w") as archive:
        for member in members:
            info = tarfile.TarInfo(member.path.decode())
            info.mode, info.size = _MODE, len(DATA)
            if member.target:
                info.type, info.linkname, info.size = tarfile.SYMTYPE, member.target.decode(), 0
            archive.addfile(info, io.BytesIO(DATA))
        (device := tarfile.TarInfo("device")).type = tarfile.CHRTYPE
        archive.addfile(device)
    return output.getvalue()


def in_a_tar(members, product, stack, server):
    (product.home / "a.tar").write_bytes(tar_of(members))
    return ["a.tar"]


def in_a_zip(members, product, stack, server):
    with zipfile.ZipFile(output := io.BytesIO(), "w") as archive:
        for member in members:
            info = zipfile.ZipInfo(member.path.decode())
            info.external_attr = (_MODE | (stat.S_IFLNK if member.target else stat.S_IFREG)) << 16
            archive.writestr(info, member.target or DATA)
    return [stack(FileServer()).add("a.zip", output.getvalue())]


def in_messages(members, product, stack, server):
    def directory(members):
        message, below = Directory(), {}
        for (name, *rest), target in members:
            if rest:
                below.setdefault(name, []).append(Member(rest, target))
            elif target:
                message.symlinks.add(name=name, target=target)
            else:
                file = message.files.add(name=name, digest=server.add_blob(DATA))
                file.node_properties.unix_mode.value = _MODE
        for name, inner in below.items():
            digest = server.add_blob(directory(inner).SerializeToString())
            message.directories.add(name=name, digest=digest)
        return message

    return server.publish_message(directory(members))


def in_a_manifest(members, product, stack, server):
    port = stack(BlockServer({locator(DATA): DATA})).port
    product.environment["ARVADOS_KEEP_SERVICES"] = f"http://{LOOPBACK}:{port}"
    paths = (b"".join(b"\\%03o" % byte for byte in member.path) for member in members)
    tokens = b"".join(b" 0:%d:%b" % (len(DATA), path) for path in paths)
    (product.home / "manifest").write_bytes(b". %b%b\n" % (locator(DATA), tokens))
    return ["manifest:manifest"]


def _lock(product, kind, blobs_by_name):
    (blobs := product.home / "store/blobs").mkdir(parents=True)
    for data in (DATA, *blobs_by_name.values()):
        (blobs / merkle_root([data])).write_bytes(data)
    store = {"name": "s", "type": "local", "path": "store"}
    artifacts = [
        {"name": name, "type": kind, "merkle": merkle_root([data]), "artifact_store": store}
        for name, data in blobs_by_name.items()
    ]
    (product.home / "artifact_lock.json").write_text(json.dumps({"artifacts": artifacts}))
    return ["artifacts:artifact_lock.json"]


def in_a_lock(members, product, stack, server):
    return _lock(product, "blob", {member.path.decode(): DATA for member in members})


def in_a_package(members, product, stack, server):
    root = merkle_root([DATA]).encode()
    contents = b"".join(b"%b=%b\n" % (member.path, root) for member in members)
    return _lock(product, "package", {"p": write_far({b"meta/contents": contents})})


def in_an_image(members, product, stack, server):
    layer = tar_of([*members, Member([b"cnb/assets", digest_of(DATA).encode()])])
    layout, labels = (
        Layout(product.home / "image"),
        {digest_of(layer): [{"digest": digest_of(DATA)}]},
    )
    layout.index(layout.image({LAYERS: labels}, [layer]))
    return ["cnb:image"]


def _all_below(top, but=()):
    found = {}
    for folder, folders, names in os.walk(top):
        folders[:] = [name for name in folders if name not in but]
        for path in (os.path.join(folder, name) for name in (*folders, *names)):
            status = os.lstat(path)
            found[path] = status.st_mode, not stat.S_ISDIR(status.st_mode) and status.st_ctime_ns
    return found


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(
    "publish",
    [in_a_tar, in_a_zip, in_messages, in_a_manifest, in_a_lock, in_a_package, in_an_image],
)
@pytest.mark.parametrize("seed", range(6))
def test_nothing_outside_changes(product, stack, server, tmp_path, publish, seed):
    (outside := tmp_path / "outside").mkdir()
    (outside / "kept").write_text("kept")
    source, home = publish(members_of(seed, bytes(outside)), product, stack, server), product.home
    ours = (".cache", ".local", "copy", "fetched", "mounted", "edits")
    before = _all_below(tmp_path, ours)

    def attempt(*arguments):
        done = product.run(*arguments, check=seed == 0)
        assert b"Traceback" not in done.stderr
        assert b"\x1b" not in done.stderr
        return not done.returncode

    attempt("get", *source, "-o", "copy")
    for mode, _ in _all_below(home / "copy").values():
        assert stat.S_IFMT(mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        assert not mode & 0o7000
    if publish is in_a_lock:
        attempt("artifacts", "fetch", "-o", "fetched")
    (home / "mounted").mkdir()
    if seed in (0, 5) and attempt(
        "mount", *source, "mounted", "--writable=edits", "--overlay=daemon"
    ):
        mounted = product.adopt(Mounted(product, home / "mounted"))
        edit = ["find", ".", "-mindepth", "1", "-exec", "touch", "-h", "{}", "+"]
        assert not subprocess.run(edit, cwd=mounted.path).returncode or seed
        attempt("diff", "mounted", "--patch")
        assert "Traceback" not in mounted.log()
    assert _all_below(tmp_path, ours) == before


def test_a_link_that_looks_like_a_whiteout_is_not_lost_by_an_edit(product, server):
    source = server.publish({b"link": Link(WHITEOUT_TARGET)})
    mounted = product.mount(*source, "--writable=edits", "--overlay=daemon")
    with suppress(PermissionError):
        os.rename(mounted / "link", mounted / "moved")
    mounted.unmount()
    mounted = product.mount(*source, "--writable=edits", "--overlay=daemon")
    assert [os.readlink(bytes(path)) for path in mounted.path.iterdir()] == [WHITEOUT_TARGET]
