"""A Remote Asset service at an address of its own."""

import json

import pytest

from tests.clients.reapi.test_credentials import write_helper
from tests.clients.reapi.tls import Authority
from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.fake_reapi.settings import buildbarn
from tests.support.model import File

TREE = {b"a": File(b"first"), b"d": {b"b": File(b"second")}}
TOKENS = {"cas": {"token": "for-cas"}, "assets": {"token": "for-assets"}}


def published(stack, **behaviour):
    deployment = buildbarn(stack, **behaviour)
    deployment.assets.publish(TREE, "urn:x")
    return deployment


def test_each_address_has_its_own_tls_token_and_instance(product, stack):
    behaviour, options = {}, []
    for name, prefix in (("cas", "--"), ("assets", "--asset-")):
        tls = Authority(product.home, name).server(is_mutual=True)
        behaviour[name] = {"tls": tls, "token": f"for-{name}", "instance": name}
        options += [f"{prefix}tls-{kind}={name}-{kind}" for kind in ("ca", "cert", "key")]
        options += [f"{prefix}header=authorization=Bearer for-{name}", f"{prefix}instance={name}"]
    arguments = ("urn:x", *buildbarn(stack, **behaviour).arguments, *options)
    product.run("push", model.write(TREE, product.home / "tree"), *arguments)
    (product.home / "config.toml").touch(0o644)
    mounted = product.mount("--config", "config.toml")
    product.run("add", mounted.path, "x", *arguments)
    assert model.differences(mounted / "x", TREE) == []
    assert (product.home / "config.toml").stat().st_mode & 0o777 == 0o600


def test_credentials_go_only_where_they_were_sent(product, stack):
    deployment = published(stack, cas={"instance": "main"}, assets={"instance": "main"})
    write_helper(product, f"echo '{json.dumps({'headers': {'x-helper': ['secret']}})}'")
    command = ("cat", "urn:x", "a", *deployment.arguments, "--instance=main")

    def sent(*options):
        product.run(*command, *options)
        return [{n for n in server.headers if n.startswith("x-")} for server in deployment]

    assert sent("--header=x-cas=1", "--credential-helper=./helper") == [
        {"x-cas", "x-helper"},
        set(),
    ]
    own = ("--asset-header=x-own=1", "--asset-credential-helper=./helper")
    assert sent(*own) == [set(), {"x-own", "x-helper"}]
    assert sent(f"--credential-helper={LOOPBACK}=./helper") == [{"x-helper"}, {"x-helper"}]


def test_naming_the_same_address_changes_nothing(product, server):
    server.token = "token"
    command = ("cat", *server.publish(TREE), "a", "--header=authorization=Bearer token")
    product.run(*command, "--asset-remote", server.remote)
    assert product.run(*command, "--offline").stdout == b"first"
    assert "not in the cache" in product.fails(*command, "--offline", "--asset-remote=unix:/other")


def test_a_config_names_it_for_all_sources_or_for_one(product, stack):
    first, second = published(stack, **TOKENS), published(stack)
    second.assets.directories["urn:x"] = first.cas.add_tree({b"other": File(b"other")})
    (product.home / "config.toml").write_text(f"""
        remote = "{first.cas.remote}"
        headers = {{ authorization = "Bearer for-cas" }}
        Asset-Remote = "{first.assets.remote}"
        asset_headers = {{ authorization = "Bearer for-assets" }}
        [sources]
        one = "urn:x"
        two = {{ source = "urn:x", asset_remote = "{second.assets.remote}" }}
        three = {{ source = "urn:x", asset_remote = "" }}
    """)
    mounted = product.mount("--config", "config.toml")
    assert model.differences(mounted / "one", TREE) == []
    assert (mounted / "two/other").read_bytes() == b"other"
    assert "authorization" not in second.assets.headers
    assert "--asset-remote" in product.fails("refresh", mounted.path)
    product.run("pin", mounted / "one")
    assert mounted.status()["sources"]["two"]["pins"] == {}


def test_a_helper_that_add_writes_down_is_found_from_the_config(product, stack):
    deployment = published(stack, assets={"token": "t"})
    write_helper(product, """echo '{"headers": {"authorization": ["Bearer t"]}}'""")
    (product.home / "elsewhere").mkdir()
    (product.home / "elsewhere/config.toml").touch()
    mounted = product.mount("--config", "elsewhere/config.toml")
    helper = "--asset-credential-helper=./helper"
    product.run("add", mounted.path, "x", "urn:x", *deployment.arguments, helper)
    assert model.differences(mounted / "x", TREE) == []


def test_a_refusal_names_its_own_options(product, stack):
    assert "--asset-header" in product.fails(
        "ls", "urn:x", *published(stack, assets={"token": "t"}).arguments
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--asset-remote=unix:/a"], "--asset-remote needs --remote"),
        (["--remote=unix:/a", "--asset-header=a=b"], "--asset-header needs --asset-remote"),
        (["--remote=unix:/a", "--asset-remote=unix:/b", "--asset-tls-key=k"], "--asset-tls-cert"),
    ],
)
def test_options_that_do_not_go_together(product, options, cause):
    assert cause in product.fails("ls", "urn:x", *options, status=2)
