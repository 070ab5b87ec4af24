import errno
import fcntl
import mmap
import os
import shutil
import signal
import socket
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.edits.conftest import TREE
from tests.edits.random_edits import link_open_file
from tests.support import model
from tests.support.environment import require, wait_until
from tests.support.model import File

DIGEST = "user.checksum.sha256"
LARGE = model.noise(3 << 20)


@pytest.fixture
def small_disk(product):
    require(os.geteuid() == 0, "root")
    (disk := product.home / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "none", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("kind", ["reapi", "git"])
def test_names_change_without_content(mount, server, repository, url, kind):
    tree = {name: File(model.noise(100_000, name)) for name in (b"a", b"b", b"c", b"d", b"e")}
    repository.commit(tree := tree | {b"dir": {b"f": File(LARGE)}})
    mounted = mount(source=server.publish(tree) if kind == "reapi" else (url,))
    os.unlink(mounted / "a")
    os.rename(mounted / "b", mounted / "c")
    os.rename(mounted / "dir", mounted / "moved")
    os.chmod(mounted / "e", 0o755)
    if kind == "reapi":  # Opening a file asks for its size, which git tells only with its content.
        (mounted / "d").write_bytes(b"new")
    assert mounted.status()["bytes_fetched"] < 50_000
    assert (mounted / "c").read_bytes() == tree[b"b"].data
    assert (mounted / "moved/f").read_bytes() == LARGE


def test_a_size_is_the_same_whoever_asks(mount, product):
    mounted = mount()
    asked = subprocess.run(["rm", "-i", mounted / "a"], input=b"n\n", capture_output=True)
    assert b"remove regular file" in asked.stderr
    shutil.copy(shutil.which("tee"), product.home / "rm")
    subprocess.run([product.home / "rm", "-a", mounted / "b"], input=b"more", check=True)
    assert (mounted / "b").read_bytes() == b"bee\nmore"


def test_the_kernels_overlay_has_the_size_of_a_file_that_was_listed(mount):
    require(os.geteuid() == 0, "root")
    mounted = mount("kernel")
    os.listdir(mounted.path)
    with open(mounted / "a") as original, open(mounted / "copy", "w") as copy:
        try:
            outcome = os.copy_file_range(original.fileno(), copy.fileno(), 99)
        except OSError as error:  # After which callers copy by themselves.
            outcome = errno.errorcode[error.errno]
    assert outcome in (len(TREE[b"a"].data), "EXDEV")


@pytest.mark.parametrize("overlay", ["daemon", "kernel"])
def test_what_cannot_be_fetched_can_be_removed_and_replaced(mount, repository, overlay):
    require(overlay == "daemon" or os.geteuid() == 0, "root")
    mounted = mount(overlay)
    repository.commit({b"unrelated": File(b"")})
    objects = [repository.git("rev-parse", f"HEAD~:{name}") for name in ("a", "b", "dir/link")]
    for each in objects:
        (repository.path / "objects" / each[:2] / each[2:]).unlink()
    for name in "a", "b", "dir/link":
        with pytest.raises(OSError, match="Input/output error"):
            # The daemon's overlay gives a lost file a size, so that it can be replaced.
            (mounted / name).read_bytes() if overlay == "daemon" else os.lstat(mounted / name)
    subprocess.run(["rm", "-rf", mounted / "a", mounted / "dir"], check=True)
    (mounted / "new").write_bytes(b"mine")
    os.rename(mounted / "new", mounted / "b")
    expected = {b"b": File(b"mine"), b"other": TREE[b"other"]}
    assert model.differences(mounted.path, expected) == []


def test_a_digest_lasts_as_long_as_the_content(mount, server):
    mounted = mount(source=server.publish(TREE))
    digest = os.getxattr(mounted / "a", DIGEST)
    os.rename(mounted / "a", mounted / "z")
    assert os.getxattr(mounted / "z", DIGEST) == digest
    for name in ("z", "b"):
        (mounted / name).read_bytes()  # A page fault would keep the server's threads waiting.
        with open(mounted / name, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
            mapped[0] = 0
        with pytest.raises(OSError, match="No data available"):
            os.getxattr(mounted / name, DIGEST)
    with pytest.raises(OSError, match="not supported"):
        os.setxattr(mounted / "z", DIGEST, digest)


def test_an_edit_keeps_the_inode_and_the_times_around_it(mount):
    mounted = mount()
    before = [os.stat(mounted / path) for path in ("dir", "dir/deep", "dir/deep/d")]
    os.chmod(mounted / "dir/deep/d", 0o600)
    mounted.unmount()
    mount()
    after = [os.stat(mounted / path) for path in ("dir", "dir/deep", "dir/deep/d")]
    assert [each.st_mtime_ns for each in after] == [each.st_mtime_ns for each in before]
    inode = os.stat(mounted / "a").st_ino
    (mounted / "a").write_bytes(b"")
    assert os.stat(mounted / "a").st_ino == inode


def test_sockets_locks_and_df(mount, product, monkeypatch):
    mounted = mount()
    with monkeypatch.context() as patch, socket.socket(socket.AF_UNIX) as listener:
        patch.chdir(mounted.path)
        listener.bind("socket")
        listener.listen()
        with socket.socket(socket.AF_UNIX) as client:
            client.connect("socket")
    with open(mounted / "a", "r+b") as first:
        fcntl.flock(first, fcntl.LOCK_EX)
        first.write(b"copied up")
        first.flush()
        with open(mounted / "a") as second, pytest.raises(BlockingIOError):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert os.statvfs(mounted.path).f_blocks == os.statvfs(product.home).f_blocks


def test_many_unlinked_files_stay_readable(mount, stack):
    mounted = mount()
    files = []
    for _ in range(400):
        files.append(stack(open(mounted / "temporary", "w+b", 0)))  # noqa: SIM115
        os.unlink(mounted / "temporary")
    for number, file in enumerate(files):
        file.write(b"%d" % number)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert [int(os.pread(file.fileno(), 9, 0)) for file in files] == list(range(400))


def test_a_listing_survives_removals_under_it(mount, server):
    names = {b"file-%04d" % number for number in range(1500)}
    mounted = mount(source=server.publish({b"many": dict.fromkeys(names, File(b""))}))
    seen = []
    with os.scandir(os.fsencode(mounted / "many")) as entries:
        for entry in entries:
            seen.append(entry.name)
            os.unlink(entry.path)
    assert seen == sorted(names)
    os.rmdir(mounted / "many")


def test_paths_longer_than_one_call_takes(mount):
    mounted = mount()
    script = f"for i in $(seq 30); do mkdir {'x' * 200}; cd -P x*; done; echo deep > f; cat f"
    assert subprocess.check_output(["bash", "-ec", script], cwd=mounted.path) == b"deep\n"
    subprocess.run(["rm", "-r", mounted / ("x" * 200)], check=True)


def test_a_full_disk_loses_nothing(mount, server, small_disk):
    options = {"source": server.publish({b"large": File(LARGE)}), "edits": small_disk / "edits"}
    mounted = mount(**options)
    (mounted / "kept").write_bytes(b"kept")
    for name in ("large", "renamed"):
        os.rename(mounted / "large", mounted / name)
        with pytest.raises(OSError, match="No space"), open(mounted / name, "ab", 0) as file:
            file.write(b"more")
    with pytest.raises(OSError, match="No space"):
        (mounted / "filler").write_bytes(LARGE)
    mounted.send(signal.SIGKILL)
    mounted = mount(**options)
    os.unlink(mounted / "filler")
    wait_until(lambda: os.statvfs(mounted.path).f_bfree > 100, "the space to come back")
    assert model.differences(mounted.path, {b"renamed": File(LARGE), b"kept": File(b"kept")}) == []


@pytest.mark.parametrize("after", [3, 10, 25])
def test_a_kill_leaves_nothing_half_done(mount, server, after):
    tree = {b"%d" % n: {b"f": File(model.noise(300_000, n))} for n in range(40)}
    mounted, done = mount(source=(source := server.publish(tree))), []

    def edit():
        with suppress(OSError):
            for name in map(os.fsdecode, tree):
                os.rename(mounted / name, mounted / f"{name}.new")
                with open(mounted / f"{name}.new/f", "ab", 0) as file:
                    file.write(b"!")
                    os.fsync(file.fileno())
                done.append(name)

    (editor := threading.Thread(target=edit)).start()
    wait_until(lambda: len(done) >= after, "some edits")
    mounted.send(signal.SIGKILL)
    editor.join()
    mount(source=source)
    for name, entry in tree.items():
        [place] = [p for p in (mounted / name, mounted / (name + b".new")) if p.exists()]
        data = entry[b"f"].data
        assert (place / "f").read_bytes() in (data + b"!", name.decode() not in done and data)


def test_edits_on_another_overlay(mount, product, url):
    """As in a container, where no whiteout device can be made."""
    require(os.geteuid() == 0, "root")
    model.write({name: {} for name in (b"l", b"u", b"w", b"root")}, product.home)
    command = ["mount", "-t", "overlay", "-o", "lowerdir=l,upperdir=u,workdir=w", "none", "root"]
    subprocess.run(command, cwd=product.home, check=True)
    try:
        mounted = product.mount(url, "--writable", "root/edits")
        os.rename(mounted / "a", mounted / "z")
        os.rename(mounted / "other", mounted / "moved")
        shutil.rmtree(mounted / "dir")
        os.mkdir(mounted / "dir")
        mounted.unmount()
        mounted = product.mount(url, "--writable", "root/edits")
        expected = {b"z": TREE[b"a"], b"b": TREE[b"b"], b"moved": TREE[b"other"], b"dir": {}}
        assert model.differences(mounted.path, expected) == []
    finally:
        subprocess.run(["umount", "--lazy", product.home / "root"], check=True)


def test_a_name_that_is_too_long(mount):
    with pytest.raises(OSError, match="too long") as caught:
        (mount() / ("x" * 256)).touch()
    assert caught.value.errno == errno.ENAMETOOLONG


def test_a_read_only_mount_does_without_the_layer(product):
    source = model.write(TREE, product.home / "source")
    command = "mount", source, product.new_mount_point(), "--exec", "true"
    imported = product.run(*command, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert (b"fsmount.fs.filesystem" in imported, b"fsmount.edits" in imported) == (True, False)


def test_space_is_reserved_and_a_file_without_a_name_gets_one(product, mount):
    mounted = mount()
    with open(mounted / "new", "wb", buffering=0) as file:
        file.write(b"x" * 10_000)
        os.posix_fallocate(file.fileno(), 0, 50_000)
        with pytest.raises(OSError, match=r"No space left|too large"):
            os.posix_fallocate(file.fileno(), 1 << 60, 1 << 60)
    assert (mounted / "new").read_bytes() == b"x" * 10_000 + bytes(40_000)
    assert (mounted / "new").stat().st_blocks * 512 >= 50_000

    def unnamed(flags=0):
        return open(os.open(mounted / "dir", os.O_TMPFILE | os.O_RDWR | flags, 0o640), "wb", 0)

    with unnamed() as kept, unnamed(os.O_EXCL) as lost:
        for file in kept, lost:
            file.write(b"content")
        assert sorted(os.listdir(mounted / "dir")) == ["c", "deep", "link"]
        with pytest.raises(FileNotFoundError):
            link_open_file(lost.fileno(), mounted / "lost")
        os.unlink(mounted / "a")
        link_open_file(kept.fileno(), mounted / "a")

    def is_let_go():
        links = [os.path.realpath(each) for each in Path(f"/proc/{mounted.pid}/fd").iterdir()]
        return sum("/upper/dir/#" in each for each in links) <= 1

    wait_until(is_let_go, "the daemon to close the file that got no name")
    mounted.send(signal.SIGKILL)
    path = mount() / "a"
    assert (path.read_bytes(), path.stat().st_mode, path.stat().st_nlink) == (
        b"content",
        0o100640,
        1,
    )
