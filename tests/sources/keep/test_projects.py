"""A project is asked for single names until it is listed."""

import json
import os

import pytest

from tests.support.environment import wait_until
from tests.support.fake_keep import USER
from tests.support.model import File


def add(cluster, name, owner=USER, data=None):
    manifest = cluster.store({b"f": File(data or name.encode())})
    return cluster.api.record("4zz18", name, owner, manifest)


@pytest.mark.parametrize(
    ("source", "path"),
    [
        ("keep:", "home/sample 3210/f"),
        ("keep:", f"by_id/{USER}/sample 3210/f"),
        ("keep:home", "sample 3210/f"),
        (f"keep:{USER}", "sample 3210/f"),
        ("keep:home/sample 3210", "f"),
    ],
)
def test_one_name_does_not_cost_the_listing(product, cluster, source, path):
    cluster.api.page_items = 1000
    for number in range(5000):
        cluster.api.record("4zz18", f"other {number}")
    add(cluster, "sample 3210")
    mounted = product.mount(source, env=cluster.env)
    assert (mounted / path).read_bytes() == b"sample 3210"
    assert not (mounted / path).parent.with_name("no_such_name").exists()
    assert product.run("cat", source, path, env=cluster.env).stdout == b"sample 3210"
    assert cluster.api.bytes_sent < 10_000


@pytest.mark.parametrize("slash", ["/", "%2F"])
def test_a_name_means_the_same_with_and_without_a_listing(product, cluster, slash):
    cluster.api.config["Collections"]["ForwardSlashNameSubstitution"] = slash
    names = [
        "a/b",
        "a_b",
        "c_d/e",
        "twin",
        "..",
        "\U0001f9ec" * 255,
        "x/y_" * 12,
        "p/q" * 12,
        '"%',
        "A/B",
    ]
    for name in names:
        add(cluster, name)
    add(cluster, "f", cluster.api.record("j7d0g", "twin"))
    listed = product.mount("keep:home", env=cluster.env)
    shown = os.listdir(listed.path)
    assert len(shown) == len(names) + 1
    unlisted = product.mount("keep:home", env=cluster.env)
    for name in sorted(shown, key=lambda name: (len(name) > 8, name == "__")):
        path = f"{name}/.arvados#{'project' if name == 'twin' else 'collection'}"
        assert (unlisted / path).read_bytes() == (listed / path).read_bytes()
    for name in ("x_y_" * 12, "p_q" * 12, "\U0001f9ec" * 246) if slash == "/" else ():
        assert (product.mount("keep:home", env=cluster.env) / name / "f").exists()


def test_single_names_follow_changes_and_keep_their_inodes(product, cluster):
    old, _ = add(cluster, "moving", data=b"old"), add(cluster, "still")
    mounted = product.mount("keep:home", "--max-staleness", 1, env=cluster.env)
    inode = (mounted / "still/f").stat().st_ino
    assert (mounted / "moving/f").read_bytes() == b"old"
    assert not (mounted / "renamed").exists()
    assert not (mounted / b"\xff").exists()
    assert json.loads((mounted / ".arvados#project").read_bytes())["uuid"] == USER
    cluster.api.records[old]["name"] = "renamed"
    add(cluster, "moving", data=b"new")
    wait_until(lambda: (mounted / "moving/f").read_bytes() == b"new", "the other collection")
    wait_until((mounted / "renamed").exists, "the new name")
    assert not (mounted / "added").exists()
    add(cluster, "added")
    product.run("refresh", mounted.path)
    assert (mounted / "added").exists()
    assert sorted(os.listdir(mounted.path)) == ["added", "moving", "renamed", "still"]
    assert (mounted / "still/f").stat().st_ino == inode


def test_the_latest_answer_serves_offline_and_in_an_outage(product, cluster):
    def read(*options):
        return product.run("cat", "keep:home", "x/f", *options, env=cluster.env).stdout

    uuid = add(cluster, "x", data=b"first")
    assert read() == read("--offline") == b"first"
    cluster.api.records[uuid]["name"] = "w"
    add(cluster, "y")
    uuid = add(cluster, "x", data=b"second")
    product.run("get", "keep:home", "-o", "copy", env=cluster.env)
    assert read("--offline") == b"second"
    cluster.api.records[uuid]["name"] = "z"
    add(cluster, "x", data=b"third")
    assert read() == read("--offline") == b"third"
    with cluster.api.down(503):
        mounted = product.mount("keep:home", env=cluster.env)
        assert [(mounted / f"{name}/f").read_bytes() for name in "xy"] == [b"third", b"y"]
