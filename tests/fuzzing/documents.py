"""Fuzzing targets for the files that users write and that we keep, and for documents of servers."""

import json
import tempfile
from functools import cache
from pathlib import Path

from cas.clients.oci.image import by_platform, digest_in, image_of
from cas.digest import SHA256
from cas.sources.artifacts.groups import SCHEMA, read_catalogue
from cas.sources.artifacts.lock import read_lock
from cas.sources.artifacts.spec import read_spec
from cas.sources.buildpacks.config import read_config
from cas.sources.buildpacks.labels import read_labels
from cas.sources.keep.journal import Journal
from cas.util.documents import json_object
from fsmount.clone.index_entries import entries_of
from fsmount.clone.old_git.assume_unchanged import marked
from fsmount.clone.state import State as CloneState
from fsmount.edits.state import read_state
from fsmount.outputs.labels import Label, parse_label
from fsmount.outputs.messages import checked_path
from fsmount.outputs.workspaces import read_owners
from fsmount.plan.lock import LockFile
from fsmount.view.profiles.lines import Glob, format_line, parse_profile

HEX = "ab" * 32
SHA = f"sha256:{HEX}"


@cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="fsmount-fuzz-")


def saved(data, name="file"):
    path = Path(_folder().name, name)
    path.write_bytes(data)
    return path


def _json(value):
    return json.dumps(value, separators=(",", ":")).encode()


def labels(data):
    document = json_object(data, "it")
    read_labels({name: json.dumps(value) for name, value in document.values.items()}, "image")


def image(data):
    document = json_object(data, "it")
    layers = [digest_in(each) for each in by_platform(list(document.children("manifests")), "it")]
    image_of(SHA, document, layers)


def profile(data):
    """Any path that is recorded reads back as itself."""
    names = tuple(data.split(b"/"))
    if b"\0" not in data and not {b"", b".", b".."} & {*names}:
        assert [line.names for line in parse_profile(format_line(data), "it")] == [names]
    for line in parse_profile(data, "it"):
        assert b".." not in line.names
        assert all(name.matches(name.text) for name in line.names if isinstance(name, Glob))


def git_index(data):
    paths = {path for _, path in entries_of(data, 20)}
    assert len(marked(data, paths, 20)) == len(data)


def outputs(data):
    if label := parse_label(data):
        assert parse_label(str(label)) == label
    elif data.startswith(b"{"):
        read_owners(saved(data, "outputs.json").parent)
    else:
        assert not {b"", b".", b".."} & {*checked_path(data.decode(errors="replace")).split(b"/")}


_ARTIFACT = {"name": "a", "merkle": HEX, "type": "package"}
_STORE = {"name": "s", "type": "local", "path": "store"}
_TERM = {"artifact_group": "s", "artifact": "a", "attribute": "x.y"}
_SOURCES = {"a": {"source": "urn:a", "revision": "r", "exact_qualifiers": {"a": "b"}}}
_REPOSITORY = {
    "number": 0,
    "url": "u",
    "is_from_user": True,
    "path": "",
    "git_directory": "git",
    "commit": [HEX, HEX, 1],
    "submodules": {"a": None},
}

TARGETS = {
    "profile": (
        profile,
        [b"# a\nversion: 1\na/**/[!b-c]*.h\nlist: \\x20d\nbytes 0-9,20-29: e\n", b"a/b"],
    ),
    "outputs": (
        outputs,
        [
            _json({"version": 1, "trees": {"a": {"output_base": "/b", "workspace": None}}}),
            str(Label(SHA256.digest_of(b"a"), 1)).encode(),
            b"a/./b//c",
        ],
    ),
    "artifact-spec": (
        lambda data: read_spec(saved(data)),
        [
            _json(
                {
                    "attributes": {"x": {"y": "$max"}},
                    "artifact_groups": [{"artifact_store": _STORE, "artifacts": [{"name": "a"}]}],
                    "constraints": [{"equal": [_TERM, _TERM]}],
                }
            )
        ],
    ),
    "artifact-groups": (
        lambda data: read_catalogue(json_object(data, "it")),
        [
            _json(
                {
                    "schema_version": SCHEMA,
                    "version": 1,
                    "artifact_groups": [
                        {
                            "name": "g",
                            "attributes": {"a": [1, {"b": 2.5}]},
                            "artifacts": [_ARTIFACT],
                        }
                    ],
                }
            )
        ],
    ),
    "artifact-lock": (
        lambda data: read_lock(saved(data), None),
        [
            _json({"lock_version": 1, "artifacts": [_ARTIFACT | {"artifact_store": store}]})
            for store in (
                _STORE,
                {"name": "s", "type": "tuf", "repo": "https://a/b", "content_address_storage": "c"},
            )
        ],
    ),
    "asset-config": (
        lambda data: read_config(saved(data)),
        [
            b'[asset-cache]\nname = "n"\n[[assets]]\nuri = "https://a/b"\ndigest = "%b"\n'
            b'[metadata]\nday = 2020-01-01\n[[include]]\nimage = "a.b/c:d"\n'
            b'[[include]]\nuri = "./a.tar#b"\n' % SHA.encode()
        ],
    ),
    "asset-labels": (
        labels,
        [
            _json(
                {
                    "io.buildpacks.asset.layers": {SHA: [{"digest": SHA, "name": "n"}]},
                    "io.buildpacks.asset.metadata": {"name": "n"},
                    "io.buildpacks.buildpack.layers": {"a": {"1": {"assets": [{"ref": "a/b"}]}}},
                    "fsmount.asset.sizes.v1": {SHA: 3},
                }
            )
        ],
    ),
    "image": (
        image,
        [
            _json(
                {
                    "manifests": [{"digest": SHA, "platform": {"os": "linux"}}],
                    "rootfs": {"diff_ids": [SHA]},
                    "config": {"Labels": {"a": "b"}},
                }
            )
        ],
    ),
    "lock": (
        lambda data: LockFile(saved(data), is_binding=True).read(),
        [_json({"version": 1, "sources": _SOURCES})],
    ),
    "put-journal": (
        lambda data: Journal(saved(data)),
        [b"fsmount keep put 1\n%b+3+A%b@7fffffff\n" % (b"a" * 32, b"0" * 40)],
    ),
    "edits-state": (
        lambda data: read_state(saved(data, "state.json").parent),
        [
            _json(
                {
                    "version": 1,
                    "overlay": "daemon",
                    "sources": _SOURCES,
                    "beneath": {"/a": "b"},
                    "overtaken": {"/a": 1},
                }
            )
        ],
    ),
    "git-index": (
        git_index,
        [
            b"DIRC\0\0\0\2\0\0\0\1" + bytes(60) + b"\0\1a\0",
            b"DIRC\0\0\0\4\0\0\0\2" + 2 * (bytes(60) + b"\x40\1\0\0\0a\0"),
        ],
    ),
    "clone-state": (
        lambda data: CloneState.load(saved(data, "state.json").parent),
        [_json({"version": 1, "ref": None, "depth": 1, "repository": _REPOSITORY})],
    ),
}
