"""Challenges, indexes and failures that docker-registry does not produce."""

import platform

import pytest

from cas.clients.oci.image import INDEX
from tests.sources.buildpacks.fake_registry import FakeRegistry
from tests.sources.buildpacks.images import Layout, digest_of, write_config

JAVA = digest_of(b"java")
MACHINE = {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())


@pytest.fixture
def layout(product):
    return Layout(product.home / "layout")


@pytest.fixture
def registry(stack, layout):
    registry = stack(FakeRegistry(layout, "mirror/team/assets"))
    registry.tags["1"] = layout.cache(b"java")["digest"]
    registry.source = f"cnb:{registry.host}/team/assets:1"
    return registry


@pytest.mark.parametrize("oddity", ["none", "refusal", "realm", "placeholder", "basic first"])
def test_the_token_is_for_the_challenge_of_the_request(product, registry, oddity):
    registry.refuses_other_scopes = oddity == "refusal"
    if oddity == "realm":
        registry.realm = "other"
    elif oddity == "placeholder":
        registry.first_challenge += ',scope="repository:user/image:pull"'
    elif oddity == "basic first":
        registry.first_challenge = 'Basic realm="test"'
    assert (product.mount(registry.source) / JAVA).read_bytes() == b"java"
    assert registry.scopes_asked[-1] == ["repository:mirror/team/assets:pull"]
    assert len(registry.scopes_asked) <= 2
    contents = [b"%d" % number for number in range(6)]
    write_config(product.home, contents)
    product.run("cnb", "package", registry.source[4:], "--publish")
    assert len(registry.scopes_asked) <= 7  # Four uploads may each be refused the first.
    assert product.run("cat", registry.source, digest_of(b"5")).stdout == b"5"


def test_failures_that_may_pass_are_waited_out_and_others_are_quoted(product, registry, layout):
    registry.faults = [(503, "busy"), (429, "slow down"), (502, "")]
    assert product.run("cat", registry.source, JAVA).stdout == b"java"
    write_config(product.home, [b"ruby"])
    registry.uploads_to_forget = 2
    product.run("cnb", "package", registry.source[4:], "--publish")
    assert registry.uploads_to_forget == 0
    registry.faults = [(403, "blocked by policy")]
    assert "blocked by policy" in product.fails("ls", registry.source)
    manifest = layout.blob(registry.tags["1"])
    manifest.write_bytes(manifest.read_bytes() + b" ")
    assert "mismatch" in product.fails("ls", registry.source)


@pytest.mark.parametrize(
    "entries",
    [
        "none OURS",
        "other NONE",
        "windows other none OURS ours",
        "signature NONE",
        "windows OTHER",
        "none (other OURS)",
        "(other) (OURS)",
        "(other) NONE",
    ],
)
def test_the_best_image_of_an_index_is_taken(product, registry, layout, entries):
    """The one in capitals. Parentheses make a nested index."""
    details = {
        "ours": {"platform": {"os": "linux", "architecture": MACHINE}},
        "other": {"platform": {"os": "linux", "architecture": "mips"}},
        "windows": {"platform": {"os": "windows", "architecture": MACHINE}},
        "signature": {"artifactType": "application/vnd.example.signature"},
    }

    def index(manifests):
        return layout.put(INDEX, {"schemaVersion": 2, "mediaType": INDEX, "manifests": manifests})

    levels = [[]]
    for word in entries.replace("(", "( ").replace(")", " )").split():
        if word == "(":
            levels.append([])
        elif word == ")":
            nested = index(levels.pop())
            levels[-1].append(nested)
        else:
            image = layout.cache(b"java" if word.isupper() else word.encode())
            levels[-1].append(image | details.get(word.lower(), {}))
    registry.tags["1"] = index(levels[0])["digest"]
    assert product.run("ls", registry.source).stdout.decode().split() == [JAVA]
    if entries == "none OURS":
        assert JAVA in product.run("ls", f"cnb:{layout.index(*levels[0])}").stdout.decode()
