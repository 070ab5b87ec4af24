"""Against a real registry."""

import json
import os
import platform
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from tests.sources.buildpacks.images import LAYERS, Layout, digest_of, layer_of, write_config
from tests.sources.buildpacks.peers import (
    AUTH,
    HTPASSWD,
    PASSWORD,
    USER,
    Registry,
    TokenServer,
    skopeo,
)
from tests.support import model
from tests.support.directory_server import DirectoryServer
from tests.support.environment import LOOPBACK, wait_until
from tests.support.file_server import FileServer
from tests.support.web import WebServer

JAVA, RUBY = digest_of(b"java"), digest_of(b"ruby")


@pytest.fixture
def registry(stack, tmp_path):
    return stack(Registry(tmp_path / "registry"))


@pytest.fixture
def layout(product):
    return Layout(product.home / "layout")


def publish(product, registry, *contents):
    write_config(product.home, contents)
    return (
        product.run("cnb", "package", f"{registry.host}/java", "--publish").stdout.decode().strip()
    )


def write_docker_config(product, settings):
    (product.home / ".docker").mkdir(exist_ok=True)
    (product.home / ".docker/config.json").write_text(json.dumps(settings), "utf-8-sig")


def test_reading_one_of_fifty_assets_downloads_one_layer(product, registry):
    contents = [model.noise(20_000, seed) for seed in range(50)]
    write_config(product.home, contents)
    digest = product.run("cnb", "package", "java").stdout.decode().strip()
    name = registry.copy_in(f"oci-archive:{product.home}/java.tar", "java:1")
    manifest = skopeo("inspect", "--raw", "--tls-verify=false", f"docker://{name}")
    assert digest_of(manifest) == digest
    mounted = product.mount(f"cnb:{name}")
    assert digest in json.dumps(mounted.status())
    assert [path.stat().st_size for path in mounted.path.iterdir()] == [20_000] * 50
    assert registry.downloads() == [json.loads(manifest)["config"]["digest"]]
    for count, data in enumerate(contents[:5], 2):
        assert (mounted / digest_of(data)).read_bytes() == data
        assert (mounted / digest_of(data)[7:]).read_bytes() == data
        wait_until(lambda count=count: len(registry.downloads()) >= count, "the registry's log")
        assert len(registry.downloads()) == count
    mounted.unmount()
    assert len(registry.downloads()) == 6


def test_readers_of_one_layer_share_its_download(product, registry, layout):
    contents = [model.noise(model.MIB + 1, seed) for seed in range(6)]
    name = registry.copy_in(f"oci:{layout.index(layout.cache(*contents))}", "java")
    mounted = product.mount(f"cnb:{name}")
    assert len(os.listdir(mounted.path)) == 6
    assert mounted.status()["bytes_fetched"] < 10_000
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda d: (mounted / digest_of(d)).read_bytes(), contents)) == contents
    assert mounted.status()["bytes_fetched"] < 7 * model.MIB


def test_a_push_sends_only_what_is_missing_and_can_be_included(product, registry):
    publish(product, registry, b"java")
    digest = publish(product, registry, b"java", b"ruby")
    assert len(registry.requests("POST")) == 4  # Two layers, and two configs.
    skopeo(
        "copy", "--src-tls-verify=false", f"docker://{registry.host}/java", f"dir:{product.home}/d"
    )
    assert digest_of((product.home / "d/manifest.json").read_bytes()) == digest
    write_config(product.home, [], f'[[include]]\nimage = "{registry.host}/java"')
    assert product.run("cnb", "package", f"{registry.host}/java").stdout.decode().strip() == digest


def test_a_tag_is_locked_and_remembered(product, registry):
    source = f"cnb:{registry.host}/java"
    publish(product, registry, b"java")
    assert (product.mount(source, "--lock", "lock") / JAVA).read_bytes() == b"java"
    publish(product, registry, b"ruby")
    assert os.listdir(product.mount(source, "--lock", "lock", "--locked").path) == [JAVA]
    assert product.run("cat", source, RUBY).stdout == b"ruby"
    assert "has no image" in product.fails("ls", f"{source}:absent")
    registry.stop()
    assert product.run("cat", source, RUBY, "--offline").stdout == b"ruby"
    assert (product.mount(source) / RUBY).read_bytes() == b"ruby"


def test_an_open_asset_outlives_its_image(product, registry):
    publish(product, registry, b"java")
    mounted = product.mount(f"cnb:{registry.host}/java")
    with open(mounted / JAVA, "rb") as file:
        publish(product, registry, b"ruby")
        product.run("refresh", mounted.path)
        assert (os.listdir(mounted.path), file.read()) == ([RUBY], b"java")


def test_a_pinned_tag_can_be_mounted_locked_and_offline(product, registry):
    publish(product, registry, b"java")
    source = f"cnb:{registry.host}/java", "--lock", "lock"
    product.run("pin", product.mount(*source).path)
    product.run("cache", "prune")
    assert (product.mount(*source, "--locked", "--offline") / JAVA).read_bytes() == b"java"


def test_an_index_leads_to_this_platform(product, registry, layout):
    machine = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
    kinds = (("unknown", "unknown", b"a"), ("linux", "s390x", b"b"), ("linux", machine, b"java"))
    images = [layout.cache(d) | {"platform": {"os": o, "architecture": a}} for o, a, d in kinds]
    kind = "application/vnd.oci.image.index.v1+json"
    layout.index(layout.put(kind, {"schemaVersion": 2, "mediaType": kind, "manifests": images}))
    name = registry.copy_in(f"oci:{layout.path}", "java", "--all", "--format", "v2s2")
    for reference in (name, "layout"):
        assert product.run("ls", f"cnb:{reference}").stdout.decode().split() == [JAVA]


@pytest.mark.parametrize("kind", ["builder", "buildpackage"])
def test_references_bring_their_caches_when_they_are_read(product, registry, layout, stack, kind):
    cache = layout.cache(b"java")
    name = registry.copy_in(f"oci:{layout.index(cache)}", "java")
    registry.copy_in(f"oci:{layout.index(layout.cache(b'moved on'))}", "java")
    write_config(product.home, [b"ruby"])
    product.run("cnb", "package", "ruby")
    url = stack(FileServer()).add("ruby.tar", (product.home / "ruby.tar").read_bytes())
    listed = {digest_of(layer_of(b"java")): [{"digest": JAVA}]}
    references = [{"ref": name, "refDigest": cache["digest"], "layerDiffIDs": listed}, {"ref": url}]
    own = layer_of(b"own")
    labels = {LAYERS: {digest_of(own): [{"digest": digest_of(b"own")}]}} | {
        "builder": {"io.buildpacks.buildpack.layers": {"a/b": {"1": {"cachedAssets": references}}}},
        "buildpackage": {"io.buildpacks.buildpackage.assets": {"assetCache": references}},
    }[kind]
    top = registry.copy_in(f"oci:{layout.index(layout.image(labels, [own]))}", "top")
    assert f"refers to {name}  {cache['digest']}" in str(product.run("cnb", "inspect", top).stdout)
    mounted = product.mount(f"cnb:{top}")
    assert len(os.listdir(mounted.path)) == 3
    assert registry.requests("GET /v2/java/") == []
    assert {path.read_bytes() for path in mounted.path.iterdir()} == {b"java", b"ruby", b"own"}


def test_basic_logins_over_tls_from_the_config_and_from_helpers(product, stack, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "own.pem"
    )
    (tmp_path / "htpasswd").write_text(HTPASSWD)
    tls = {"tls": dict.fromkeys(("certificate", "key"), f"{tmp_path}/own.pem")}
    auth = {"htpasswd": {"realm": "test", "path": f"{tmp_path}/htpasswd"}}
    registry = stack(Registry(tmp_path / "registry", tls, auth=auth))
    source = f"cnb:{registry.host}/java"
    assert "certificate is not trusted" in product.fails("ls", source)
    product.environment |= {"SSL_CERT_FILE": f"{tmp_path}/ca.pem", "PATH": f"{tmp_path}:/bin"}
    assert "needs a login" in product.fails("ls", source)
    write_docker_config(product, {"auths": {registry.host: {"username": USER, "password": "x"}}})
    assert "refused the login" in product.fails("ls", source)

    answer = json.dumps({"Username": USER, "Secret": PASSWORD})
    for name, script in (
        ("good", f"[ $1,$(cat) = get,{registry.host} ] && echo '{answer}'"),
        ("empty", "echo credentials not found in native keychain; exit 1"),
    ):
        (tmp_path / f"docker-credential-{name}").write_text(f"#!/bin/sh\n{script}")
        (tmp_path / f"docker-credential-{name}").chmod(0o755)
    stored = {f"https://{registry.host}/v1/": {"auth": AUTH}}
    write_docker_config(product, {"credsStore": "empty", "auths": stored})
    publish(product, registry, b"java")
    write_docker_config(product, {"credsStore": "absent", "credHelpers": {registry.host: "good"}})
    assert product.run("cat", source, JAVA).stdout == b"java"
    write_docker_config(product, {"credsStore": "absent"})
    assert "docker-credential-absent, which cannot be run" in product.fails("ls", source)


@pytest.mark.parametrize("login", [{"auth": AUTH}, {"identitytoken": PASSWORD}])
def test_tokens_are_renewed_and_do_not_follow_redirects(product, stack, tmp_path, login):
    tokens, storage = stack(TokenServer(tmp_path)), stack(DirectoryServer(tmp_path / "registry"))
    redirect = {"storage": [{"name": "redirect", "options": {"baseurl": storage.url}}]}
    registry = stack(
        Registry(storage.directory, auth={"token": tokens.settings}, middleware=redirect)
    )
    source = f"cnb:{registry.host}/java"
    assert "needs a login" in product.fails("ls", source)
    write_docker_config(product, {"auths": {registry.host: login}})
    publish(product, registry, b"java", b"ruby")
    tokens.issued, tokens.expired = 0, 1
    storage.requests.clear()
    mounted = product.mount(source)
    assert {path.read_bytes() for path in mounted.path.iterdir()} == {b"java", b"ruby"}
    assert tokens.issued == 2
    assert [headers["Authorization"] for _, headers in storage.requests] == [None] * 3


class OpenFrontDoor(WebServer):
    """A registry that asks for a login at its repositories, but not at /v2/."""

    def __init__(self, layout):
        super().__init__()
        self.layout = layout

    def answer(self, exchange):
        if exchange.path == "/v2/":
            return exchange.reply(200)
        if exchange.headers["Authorization"] != f"Basic {AUTH}":
            return exchange.reply(401, headers={"WWW-Authenticate": 'Basic realm="test"'})
        return exchange.reply(200, self.layout.blob(exchange.path.rpartition("/")[2]).read_bytes())


def test_a_layer_can_be_the_first_thing_that_needs_a_login(product, stack, layout):
    host = f"{LOOPBACK}:{stack(OpenFrontDoor(layout)).port}"
    write_docker_config(product, {"auths": {host: {"auth": AUTH}}})
    source = f"cnb:{host}/java@{layout.cache(b'java')['digest']}"
    product.run("ls", source)  # From now on the manifest is cached.
    assert product.run("cat", source, JAVA, "--timeout", "5").stdout == b"java"
