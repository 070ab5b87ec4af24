"""Every source, through a real mount, against the one reference model."""

import errno
import hashlib
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from fsmount.view.profiles.lines import Need, parse_profile
from tests.conformance import sources
from tests.support import model
from tests.support.environment import require
from tests.support.product import Product, replayed

ORIGINAL = model.awkward_tree()


# Every source is edited in one test. These also run all the others beneath an overlay.
OVERLAID = [
    (sources.local_directory_without_the_shim, "daemon"),
    (sources.git_daemon, "daemon"),
    (sources.keep_manifest, "kernel"),
]


def _case(source, overlay):
    name = "-".join(filter(None, (source.__name__, overlay)))
    return pytest.param((source, overlay), id=name, marks=pytest.mark.xdist_group(name))


@pytest.fixture(
    scope="module",
    params=[_case(*each) for each in (*((source, None) for source in sources.SOURCES), *OVERLAID)],
)
def published(request, tmp_path_factory):
    source, overlay = request.param
    require(overlay != "kernel" or os.geteuid() == 0, "root")
    with ExitStack() as exits:
        published = source(ORIGINAL, tmp_path_factory.mktemp("source"), exits.enter_context)
        published.overlay = overlay
        yield published


def mount_in(product, published, *options, overlay=None):
    if overlay := overlay or published.overlay:
        options += "--writable", "edits", "--overlay", overlay
    return product.mount(*published.arguments, *options, env=published.environment)


@pytest.fixture
def mount(product, published):
    """Mounts afresh, with an empty cache unless the test has filled it."""
    return partial(mount_in, product, published)


@pytest.fixture(scope="module")
def mounted(published, tmp_path_factory):
    with Product(tmp_path_factory.mktemp("home")) as product:
        yield mount_in(product, published)


def test_a_walk_equals_the_model_and_can_be_repeated_offline(mount, published):
    first = mount()
    assert model.differences(first.path, published.tree) == []
    assert first.status()["errors"] == 0
    traced = {each["path"] for each in first.trace() if each["path"]}
    assert {os.path.lexists(first / path) for path in traced} == {True}
    assert first.status()["open_less"] == ("FSMOUNT_NO_SHIM" not in published.environment)
    inodes = {path: os.lstat(first / path).st_ino for path, _ in model.walk(published.tree)}
    assert len(set(inodes.values())) == len(inodes)
    first.unmount()

    again = mount("--offline")
    assert model.differences(again.path, published.tree) == []
    assert {path: os.lstat(again / path).st_ino for path in inodes} == inodes


def test_a_pin_has_all_that_it_takes_to_read_offline(product, mount, published):
    first = mount()
    product.run("pin", first.path)
    first.unmount()
    product.run("cache", "prune")
    again = mount("--offline")
    assert model.differences(again.path, published.tree) == []


def test_a_recorded_profile_fetches_what_the_job_needs(product, mount, published):
    paths = [published.path(path) for path in ("run.sh", "zeros", "sizes/4096")]
    paths = [*map(os.fsencode, paths), *(p for p in model.files(published.tree) if b"names/" in p)]
    profile = product.home / "job.profile"
    first = mount("--record", profile)
    contents = [(first / path).read_bytes() for path in paths]
    first.unmount()
    recorded = parse_profile(profile.read_bytes(), profile)
    assert [b"/".join(line.names) for line in recorded if line.need is Need.CONTENT] == paths

    other_cache = "--cache-dir", product.home / "other"
    second = mount("--profile", profile, *other_cache)
    assert replayed(second)["files"] == len(paths)
    second.unmount()
    offline = mount("--offline", *other_cache)
    assert [(offline / path).read_bytes() for path in paths] == contents


def test_paths_open_without_a_listing_from_many_threads(mount, published):
    fresh = mount("--cache-size", "16M")
    leaves = [item for item in model.walk(published.tree) if not isinstance(item[1], dict)]
    random.Random(0).shuffle(leaves)
    with ThreadPoolExecutor(16) as pool:
        found = pool.map(lambda leaf: model.read_entry(fresh / leaf[0]), leaves)
        assert [
            path for (path, entry), got in zip(leaves, found, strict=True) if got != entry
        ] == []


def test_reads_at_any_offset(mounted, published):
    generator = random.Random(1)
    for name, entry in ORIGINAL[b"sizes"].items():
        with open(mounted / published.path(f"sizes/{name.decode()}"), "rb", buffering=0) as file:
            for _ in range(10):
                offset = generator.randrange(len(entry.data) + 10)
                length = generator.choice([1, 5000, model.MIB + 3])
                assert os.pread(file.fileno(), length, offset) == entry.data[offset:][:length]


def test_files_can_be_mapped_and_run(mounted, published):
    # In a child, since a page fault holds the interpreter lock that a fake server needs.
    script = (
        "import hashlib, mmap, sys; file = open(sys.argv[1]); "
        "print(hashlib.sha256(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)).hexdigest())"
    )
    zeros = mounted / published.path("zeros")
    printed = subprocess.check_output([sys.executable, "-c", script, zeros], text=True)
    assert printed.strip() == hashlib.sha256(ORIGINAL[b"zeros"].data).hexdigest()
    assert subprocess.check_output(["env", mounted / published.path("run.sh")]) == b"ran\n"


@pytest.mark.parametrize(
    ("path", "expected"),
    [("absent", errno.ENOENT), ("names/CASE", errno.ENOENT), ("run.sh/below", errno.ENOTDIR)],
)
def test_what_is_not_there_is_not_found(mounted, published, path, expected):
    with pytest.raises(OSError, match=os.strerror(expected)):
        os.stat(mounted / published.path(path))


def test_edits_keep_what_the_tree_had(mount, published):
    edited, expected = mount(overlay=published.overlay or "daemon"), {}
    (edited / "new").mkdir()
    for number, (name, entry) in enumerate(published.tree.items()):
        os.rename(edited / name, moved := edited / "new" / os.fsdecode(name))
        if isinstance(entry, model.File) and number % 2:
            with open(moved, "ab") as file:
                file.write(b"more")
            entry = model.File(entry.data + b"more", entry.executable)
        expected[name] = entry
    assert model.differences(edited.path, {b"new": expected}) == []
    assert edited.status()["errors"] == 0


def test_every_write_is_refused(mounted, published):
    if published.overlay:
        pytest.skip("the mount is writable")
    file, new = mounted / published.path("run.sh"), mounted / "new"
    for write in (
        lambda: os.open(file, os.O_WRONLY),
        lambda: os.open(file, os.O_RDONLY | os.O_TRUNC),
        lambda: os.open(new, os.O_CREAT),
        lambda: os.mkdir(new),
        lambda: os.symlink("x", new),
        lambda: os.link(file, new),
        lambda: os.rename(file, new),
        lambda: os.unlink(file),
        lambda: os.chmod(file, 0),
        lambda: os.utime(file),
        lambda: os.setxattr(file, "user.x", b"y"),
    ):
        with pytest.raises(OSError, match="Read-only file system"):
            write()


def has_digest(path, function):
    try:
        return bool(os.getxattr(path, f"user.{function}"))
    except OSError as error:
        if error.errno != errno.ENODATA:
            raise
        return False


def test_a_digest_attribute_is_right_or_absent(mounted, published):
    for name, entry in ORIGINAL[b"sizes"].items():
        path = mounted / published.path(f"sizes/{name.decode()}")
        functions = [each for each in ("sha256", "sha1", "md5") if has_digest(path, each)]
        assert "sha256" in functions or not published.has_sha256
        for function in functions:
            expected = hashlib.new(function, entry.data)
            assert os.getxattr(path, f"user.checksum.{function}") == expected.digest()
            assert os.getxattr(path, f"user.{function}").decode() == expected.hexdigest()
        path.read_bytes()
        assert os.getxattr(path, "user.checksum.sha256") == hashlib.sha256(entry.data).digest()
        assert os.listxattr(path) == []
    with pytest.raises(OSError, match="No data available"):
        os.getxattr(mounted / published.path("sizes"), "user.checksum.sha256")


def test_get_copies_the_same_tree_without_fuse(product, published):
    if published.overlay:
        pytest.skip("it mounts nothing")
    copy = product.home / "copy"
    product.run("get", *published.arguments, "--output", copy, env=published.environment)
    assert model.differences(copy, published.tree) == []


def test_a_new_daemon_carries_on_where_one_was_killed(mount, published, stack):
    if published.overlay == "daemon":
        pytest.skip("the daemon's overlay does not outlive its daemon")
    mounted = mount()
    path = published.path(f"sizes/{2 * model.MIB}")
    held = stack(open(mounted / path, "rb"))  # noqa: SIM115  The stack closes it.
    before, revision = os.fstat(held.fileno()), mounted.status()["sources"]["."]["revision"]
    listings = {top: sorted(os.listdir(mounted / top)) for top in ("", os.path.dirname(path))}
    status = mounted.crash()
    assert (status["restarts"], status["sources"]["."]["revision"]) == (1, revision)
    assert held.read() == ORIGINAL[b"sizes"][b"%d" % (2 * model.MIB)].data
    assert {top: sorted(os.listdir(mounted / top)) for top in listings} == listings
    assert (mounted / published.path("run.sh")).read_bytes() == ORIGINAL[b"run.sh"].data
    after = os.stat(mounted / path)
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert mounted.status()["errors"] == 0, mounted.log()
