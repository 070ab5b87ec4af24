"""`cnb package` and `inspect`."""

import gzip
import hashlib
import io
import json
import os
import tarfile

import pytest

from tests.sources.buildpacks.images import LAYERS, Layout, digest_of, write_config
from tests.sources.buildpacks.peers import skopeo
from tests.support import model
from tests.support.file_server import FileServer

CONTENTS = [b"", b"java", model.noise(0xFFFF - 2560), model.noise(3 * model.MIB)]


def package(product, *options, name="java:1", **more):
    return product.run("cnb", "package", name, *options, **more).stdout.decode().strip()


def inspect(product, reference):
    return json.loads(product.run("cnb", "inspect", "--json", reference).stdout)[0]


def test_the_same_assets_give_the_same_image(product):
    write_config(product.home, CONTENTS)
    digest = package(product)
    (product.home / "other").mkdir()
    write_config(product.home / "other", reversed(CONTENTS))
    for path in (product.home / "other").iterdir():
        os.utime(path, (5, 5))
        path.chmod(0o600)
    again = ("--config", "other/asset.toml", "--output", "again.tar")
    assert package(product, *again, env={"TZ": "Asia/Tokyo"}) == digest
    assert (product.home / "again.tar").read_bytes() == (product.home / "java.tar").read_bytes()
    assert package(product, "--format", "layout") == digest
    assert digest_of(skopeo("inspect", "--raw", f"oci-archive:{product.home}/java.tar:1")) == digest


def test_the_image_is_as_the_specification_says(product):
    write_config(product.home, CONTENTS, '[asset-cache]\nname = "my/java@1"')
    layout = Layout(product.home / "out")
    manifest = json.loads(layout.blob(package(product, "-o", "out")).read_text())
    config = json.loads(skopeo("inspect", "--config", f"oci:{layout.path}:1"))
    labels, diff_ids = config["config"]["Labels"], config["rootfs"]["diff_ids"]
    assert config["created"] == "1980-01-01T00:00:01Z"
    assert json.loads(labels["io.buildpacks.asset.metadata"]) == {"name": "my/java@1"}
    assert diff_ids == sorted(json.loads(labels[LAYERS]))
    assert len(diff_ids) == len(CONTENTS)
    for diff_id, layer in zip(diff_ids, manifest["layers"], strict=True):
        tar = gzip.decompress(layout.blob(layer["digest"]).read_bytes())
        assert digest_of(tar) == diff_id
        (asset,) = json.loads(labels[LAYERS])[diff_id]
        with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
            assert archive.getnames() == ["cnb", "cnb/assets", f"cnb/assets/{asset['digest']}"]
            assert {member.mtime for member in archive} == {315532801}
            assert digest_of(archive.extractfile(archive.getnames()[2]).read()) == asset["digest"]


def test_urls_metadata_and_includes(product, stack):
    server = stack(FileServer(lengths=False))
    old = Layout(product.home / "old")
    old.index(old.cache(b"ruby", b"java"))
    write_config(product.home, [b"node"])
    package(product, name="node")
    url, sha512 = server.add("java.tgz", b"java"), f"sha512:{hashlib.sha512(b'java').hexdigest()}"
    text = f"""
        [[assets]]
        name = "java11"
        uri = "{url}?signature=secret"
        digest = "{digest_of(b"java").upper()}"
          [metadata]
          released = 2020-10-07
        [[assets]]
        uri = "{url}"
        digest = "{sha512}"
          [metadata]
          extra = 1
        [[include]]
        uri = "old"
        [[include]]
        uri = "{server.add("node", (product.home / "node.tar").read_bytes())}"
    """
    (product.home / "asset.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    package(product)
    assets = {each.pop("digest"): each for each in inspect(product, "java.tar")["assets"]}
    expected = {digest_of(data): data for data in (b"java", b"ruby", b"node")} | {sha512: b"java"}
    assert assets.keys() == expected.keys()
    details = {"name": "java11", "uri": url, "metadata": {"released": "2020-10-07"}, "size": 4}
    assert assets[digest_of(b"java")].items() > details.items()
    assert f"4 B  java11  {url}\n" in product.run("cnb", "inspect", "java.tar").stdout.decode()
    mounted = product.mount("cnb:java.tar")
    assert {path.name: path.read_bytes() for path in mounted.path.iterdir()} == expected


def test_an_archive_is_read_in_place_even_if_it_is_packaged_anew(product):
    write_config(product.home, CONTENTS)
    package(product)
    assert product.run("cat", "cnb:java.tar", digest_of(b"java")).stdout == b"java"
    cached = (product.home / ".cache").rglob("*")
    assert 0 < sum(path.stat().st_blocks for path in cached) * 512 < model.MIB
    mounted = product.mount("cnb:java.tar")
    write_config(product.home, CONTENTS[3:])
    package(product)
    assert (mounted / digest_of(CONTENTS[3])).read_bytes() == CONTENTS[3]
    os.truncate(product.home / "java.tar", model.MIB)
    assert "truncated" in product.fails("ls", "cnb:java.tar")


def test_the_name_of_a_compressed_file_is_not_taken_for_a_directory(product):
    assert "a plain tar" in product.fails("cnb", "package", "java", "-o", "a.tar.gz", status=2)


def test_a_layout_keeps_its_other_tags(product):
    for tag, data in (("1", b"old"), ("2", b"two"), ("1", b"one")):
        write_config(product.home, [data])
        package(product, "-o", "out", name=f"java:{tag}")
    assert "add # and one of: '2', '1'" in product.fails("ls", "cnb:out")
    listed = product.run("ls", "cnb:out#1, oci:out:2").stdout.decode().split()
    assert listed == sorted(map(digest_of, [b"one", b"two"]))


GOOD = f'[[assets]]\nuri = "file"\ndigest = "{digest_of(b"data")}"\n'


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (GOOD.replace(digest_of(b"data"), digest_of(b"")), (), f"hashes to {digest_of(b'data')}"),
        (GOOD + GOOD, (), "assets[1]: the digest"),
        (GOOD.replace("sha256:", "md5:"), (), "is not a digest"),
        (GOOD.replace("uri", "url"), (), "did you mean 'uri'?"),
        (GOOD.replace("file", "absent"), (), "No such file"),
        (GOOD + "[[include]]", (), "either 'image' or 'uri'"),
        (GOOD + "name = ", (), "not valid TOML"),
        (GOOD, ("-o", "file", "--format", "archive"), "is not an archive that this command wrote"),
        (GOOD, ("-o", "."), "is not an OCI layout"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(product, text, options, said):
    (product.home / "file").write_text("data")
    (product.home / "asset.toml").write_text(text)
    assert said in product.fails("cnb", "package", "java", *options)
    assert set(os.listdir(product.home)) - {".cache"} == {"file", "asset.toml"}
    assert (product.home / "file").read_text() == "data"
