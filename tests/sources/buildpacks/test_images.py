"""Asset caches in files, as other tools write them."""

import gzip
import json
import os

import pytest
import zstandard

from cas.clients.oci.credentials import server_name
from cas.clients.oci.reference import parse_reference
from cas.clients.oci.session import may_be_plain
from cas.errors import InputError
from tests.sources.buildpacks.images import LAYERS, Layout, config_of, digest_of, layer_of, tar_of
from tests.support.environment import shared_file
from tests.support.file_server import FileServer
from tests.support.product import assert_unreadable

JAVA, RUBY = digest_of(b"java"), digest_of(b"ruby")


@pytest.fixture
def layout(product):
    return Layout(product.home / "layout")


def test_packs_sample_mounts_by_path_and_by_url(product, stack):
    path, data = shared_file("data/pack-fake-asset-package.tar"), b"fake asset with some contents\n"
    for reference in (path, stack(FileServer()).add("sample", path.read_bytes())):
        mounted = product.mount(f"cnb:{reference}")
        assert os.listdir(mounted.path) == [digest_of(data)]
        assert (mounted / digest_of(data)).read_bytes() == data
        assert (mounted / digest_of(data)[7:]).read_bytes() == data


@pytest.mark.parametrize("shape", ["draft", "alternative", "pack"])
def test_each_shape_of_label(product, layout, shape):
    layer = tar_of({f"/cnb/assets/{JAVA[7:]}": b"java"}) if shape == "pack" else layer_of(b"java")
    diff_id = digest_of(layer)
    labels, compress = {
        "draft": ({LAYERS: {diff_id: [{"digest": JAVA}]}}, gzip.compress),
        "alternative": ({"io.buildpacks.asset.digests": {JAVA: {"layerDiffId": diff_id}}}, bytes),
        "pack": ({LAYERS: {JAVA[7:]: {"layerDiffID": diff_id}}}, zstandard.compress),
    }[shape]
    layout.index(layout.image(labels, [tar_of({"bin/sh": b""}), layer], compress))
    assert product.run("cat", "cnb:layout", JAVA).stdout == b"java"


def test_what_docker_save_writes(product):
    layer = layer_of(b"java")
    config = config_of({LAYERS: {digest_of(layer): [{"digest": JAVA}]}}, [layer, layer])
    listed = [{"Config": "c.json", "RepoTags": ["a:1"], "Layers": ["1/layer.tar", "2/layer.tar"]}]
    files = {
        "manifest.json": json.dumps(listed).encode(),
        "c.json": json.dumps(config).encode(),
        "1/layer.tar": layer,
        "2/layer.tar": "../1/layer.tar",
    }
    (product.home / "saved.tgz").write_bytes(gzip.compress(tar_of(files)))
    assert product.run("cat", "cnb:saved.tgz", JAVA).stdout == b"java"


def test_a_wrong_asset_is_never_served_and_another_cache_can_stand_in(product, layout):
    layer = tar_of({f"cnb/assets/{JAVA}": b"evil", f"cnb/assets/{RUBY}": b"ruby"})
    listed = [{"digest": each} for each in (JAVA, RUBY, digest_of(b"absent"))]
    layout.index(layout.image({LAYERS: {digest_of(layer): listed}}, [layer]))
    mounted = product.mount("cnb:layout")
    assert (mounted / RUBY).read_bytes() == b"ruby"
    with pytest.raises(OSError, match="Input/output error"):
        (mounted / JAVA).read_bytes()
    assert f"asset {JAVA}: digest mismatch" in mounted.log()
    assert "not in its layer" in product.fails("cat", "cnb:layout", digest_of(b"absent"))
    good = Layout(product.home / "good")
    good.index(good.cache(b"java"))
    assert product.run("cat", "cnb:layout,good", JAVA).stdout == b"java"


def test_a_wrong_size_is_an_error_and_not_a_short_file(product, layout):
    layer = layer_of(b"java")
    labels = {LAYERS: {digest_of(layer): [{"digest": JAVA}]}, "fsmount.asset.sizes.v1": {JAVA: 3}}
    layout.index(layout.image(labels, [layer]))
    assert_unreadable(product.mount("cnb:layout") / JAVA)


def test_exec_sets_cnb_assets(product, layout):
    layout.index(layout.cache(b"java"))
    command = ("sh", "-c", f'cd / && cat "$CNB_ASSETS/{JAVA}"')
    done = product.run("mount", "cnb:layout", product.new_mount_point().name, "--exec", *command)
    assert done.stdout == b"java"


def test_bad_images_are_refused_by_name(product, layout):
    for labels, said in (
        ({}, "is not an asset cache"),
        ({LAYERS: {JAVA: [{"digest": JAVA}]}}, "which {} does not have"),
        ({LAYERS: {JAVA: [{"digest": "../../x"}]}}, "is not a digest"),
    ):
        layout.index(layout.image(labels))
        assert said.format(layout.path) in product.fails("ls", "cnb:layout")
    manifest = layout.cache(b"java")
    layout.index(manifest)
    layout.blob(manifest["digest"]).write_text("{}")
    assert "digest mismatch: the manifest" in product.fails("ls", "cnb:layout")
    assert "No such file" in product.fails("ls", "cnb:mistyped.tar")
    assert "is not an image" in product.fails("ls", "cnb:.")


@pytest.mark.parametrize(
    ("text", "full", "host"),
    [
        ("java", "docker.io/library/java:latest", "registry-1.docker.io"),
        ("index.docker.io/me/java:1", "docker.io/me/java:1", "registry-1.docker.io"),
        ("docker://localhost/java", "localhost/java:latest", "localhost"),
        (f"R.example:5000/a/b:1@{JAVA}", f"r.example:5000/a/b@{JAVA}", "r.example:5000"),
        ("[::1]:5000/a", "[::1]:5000/a:latest", "[::1]:5000"),
    ],
)
def test_image_names(text, full, host):
    name = parse_reference(text, None)
    assert (str(name), name.host) == (full, host)


@pytest.mark.parametrize(
    "text",
    ["r.example/A", "r.example/a/../b", "a:b:c", "a@md5:0", "/etc/x", "urn:cnb:registry:a/b"],
)
def test_what_a_label_may_not_refer_to(text):
    with pytest.raises(InputError):
        parse_reference(text, None)


def test_which_hosts_are_special(monkeypatch):
    assert server_name("docker.io") == "https://index.docker.io/v1/"
    monkeypatch.setenv("FSMOUNT_INSECURE_REGISTRIES", "a.example:5000, b.example")
    hosts = ["localhost:1", "127.0.0.2", "[::1]:5", "b.example", "a.example", "127.0.0.1.example"]
    assert list(filter(may_be_plain, hosts)) == hosts[:4]
