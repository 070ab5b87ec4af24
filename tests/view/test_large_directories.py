"""Directories that do not all stay parsed: they read the same, and a lookup parses one page."""

import random
import subprocess
import zipfile
from hashlib import sha256

import pytest

from cas.cache.store import Cache
from cas.clients.reapi.directories import MemoryStore, ReapiDirectory
from cas.clients.reapi.protos.storage_pb2 import Directory as DirectoryMessage
from cas.digest import SHA256
from cas.fetching.context import open_context
from cas.paging import LARGE_DIRECTORY
from cas.sources.resolver import SourceResolver
from cas.sources.spec import SourceSpec
from cas.tree import ENTRY_BYTES, Directory, Listing
from fsmount.view.paths import resolve
from fsmount.view.view import View
from tests.support import model
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.file_server import FileServer
from tests.support.model import File, Link

BLOCK = "acbd18db4cc2f85cedef654fccc4a4d8+3"
COUNT = 3 * LARGE_DIRECTORY + 7
FOLDERS = [b"d%d" % number for number in range(3)]


def mixed(seed):
    """git sorts a directory as if a slash ended its name, and REAPI sorts each kind apart."""
    generator, entries = random.Random(seed), {}
    while len(entries) < COUNT:
        name = b"n" + bytes(generator.choices(b"-.0a", k=generator.randrange(8)))
        kinds = [File(b"foo"), File(b"foo", True), Link(b"n"), {b"inner": File(b"foo")}]
        entries[name] = generator.choices(kinds, [10, 2, 1, 1])[0]
    return entries


TREE = {name: mixed(name) for name in FOLDERS}


def in_git(folder, repository, _):
    repository.commit(TREE | {b".gitattributes": File(b"*.x text\n")})
    return str(repository.path)


def in_a_tar(folder, *_):
    subprocess.run(["tar", "-cf", "../a.tar", "."], cwd=model.write(TREE, folder / "t"), check=True)
    return str(folder / "a.tar")


def in_a_zip(folder, _, stack):
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for path, data in model.files(TREE).items():
            archive.writestr(path.decode(), data)
    return stack(FileServer()).add("a.zip", (folder / "a.zip").read_bytes())


def _manifest(folder, paths):
    lines = (f". {BLOCK} {' '.join(f'0:2:{p.decode()}' for p in each)}\n" for each in paths)
    (folder / "manifest").write_text("".join(lines))
    return f"manifest:{folder}/manifest"


def in_a_sorted_manifest(folder, *_):
    return _manifest(folder, [sorted(model.files(TREE))])


def in_a_shuffled_manifest(folder, *_):
    """Some files have a second part, on another line."""
    return _manifest(folder, [paths := list(model.files(TREE)), paths[::3]])


def described(listing):
    return [(name, entry.identity, entry.mtime_ns) for name, entry in listing]


@pytest.mark.parametrize(
    "publish", [in_git, in_a_tar, in_a_zip, in_a_sorted_manifest, in_a_shuffled_manifest]
)
async def test_directories_that_were_dropped(publish, tmp_path, repository, stack, monkeypatch):
    monkeypatch.setenv("ARVADOS_KEEP_SERVICES", f"http://{LOOPBACK}:{stack(RefusingPort())}")
    monkeypatch.setattr("fsmount.view.listings._LISTING_BYTES", COUNT * ENTRY_BYTES)
    spec, made, fill = SourceSpec(publish(tmp_path, repository, stack)), [], Listing._fill
    monkeypatch.setattr(Listing, "_fill", lambda s, each: made.append(len(each)) or fill(s, each))
    async with open_context(stack(Cache(tmp_path / "cache")), timeout=30) as context:
        view = View((await SourceResolver(spec, context).resolve()).root, context)
        nodes = [await resolve(view, name.decode(), follow_last=False) for name in FOLDERS]
        whole = [await view.listings.of(node, node.entry) for node in nodes]
        assert min(map(len, whole)) > 2 * LARGE_DIRECTORY

        for position in (0, 31, 32, 700, -1):
            for node, listing in zip(nodes, whole, strict=True):
                made.clear()
                name = listing.names[position]
                entry, _, _ = await view.find(node, name)
                assert entry.identity == listing.entries[position].identity
                assert sum(made) < COUNT / 4
                for absent in (b"a", name + b"!", b"z"):
                    assert (await view.find(node, absent))[0] is None

        for node, listing in zip(nodes, whole, strict=True):
            made.clear()
            again = await view.listings.of(node, node.entry)
            assert again.names[-1] == listing.names[-1]
            assert sum(made) < COUNT / 4
            assert described(again) == described(listing)
            assert [again.names[n] for n in range(len(again))] == listing.names
            assert again.names[30:70] == listing.names[30:70]
            assert again.directory_count == sum(isinstance(e, Directory) for e in again.entries)


@pytest.mark.parametrize("extra", [b"", b"\x7a\x01x", b"\x78\x01"], ids=["none", "text", "number"])
async def test_a_message_in_any_order_and_with_unknown_fields(extra):
    names = [b"%d" % number for number in random.Random(0).sample(range(COUNT), COUNT)]
    parts = (DirectoryMessage(symlinks=[{"name": n, "target": n * 50}]) for n in names)
    data = extra.join(part.SerializeToString() for part in parts)
    digest = SHA256.digest_of(data)
    listing = await ReapiDirectory(MemoryStore(None, {digest: data}), digest).list()
    assert listing.names == sorted(names)
    if extra != b"\x78\x01":
        assert described(await listing.index.list()) == described(listing)
        assert (await listing.index.get(b"77")).target == b"77" * 50


def test_lfs_rules_hold_for_most_names_of_a_directory_and_not_the_rest(product, repository, host):
    host.lfs_objects[oid := sha256(b"data").hexdigest()] = b"data"
    pointer = f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 4\n".encode()
    names = [b"%d.bin" % number for number in range(5)]
    folder = dict.fromkeys([*names, b"pointer.txt"], File(pointer))
    repository.commit({b".gitattributes": File(b"*.bin filter=lfs\n"), b"d": folder})
    mounted = product.mount(f"{host.url}/repo.git")
    expected = folder | dict.fromkeys(names, File(b"data"))
    assert model.differences(mounted / "d", expected) == []


@pytest.mark.parametrize("publish", [in_git, in_a_tar, in_a_shuffled_manifest])
async def test_listings_past_the_budget_are_read_in_turns_with_no_further_parse(
    publish, tmp_path, repository, stack, monkeypatch
):
    """The kernel asks for a few entries at a time, and another reader may come in between."""
    monkeypatch.setenv("ARVADOS_KEEP_SERVICES", f"http://{LOOPBACK}:{stack(RefusingPort())}")
    monkeypatch.setattr("fsmount.view.listings._LISTING_BYTES", COUNT * ENTRY_BYTES // 2)
    spec, made, fill = SourceSpec(publish(tmp_path, repository, stack)), [], Listing._fill
    monkeypatch.setattr(Listing, "_fill", lambda s, each: made.append(len(each)) or fill(s, each))
    async with open_context(stack(Cache(tmp_path / "cache")), timeout=30) as context:
        view = View((await SourceResolver(spec, context).resolve()).root, context)
        nodes = [await resolve(view, name.decode(), follow_last=False) for name in FOLDERS]
        for start in range(0, 2 * LARGE_DIRECTORY, 25):
            for node in nodes:
                listing, _ = await view.list(node, is_resumed=start > 0)
                assert len(listing.entries[start : start + 25]) == 25
    assert sum(made) < 3 * COUNT * len(nodes)
