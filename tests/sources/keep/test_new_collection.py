"""What `keep put` asks of a cluster: storage classes, and a collection that lasts."""

from collections import Counter

import pytest

from tests.support import model
from tests.support.fake_keep import USER
from tests.support.keep_server import KeepServer
from tests.support.model import File

TREE = {b"f": File(b"content")}


@pytest.fixture
def put(product, cluster):
    source = model.write(TREE, product.home / "results")

    def put(*options, run=product.run):
        return run("keep", "put", source, *options, env=cluster.env)

    return put


def collections(cluster):
    return [record for uuid, record in cluster.api.records.items() if "4zz18" in uuid]


def stored(cluster):
    return sum((server.stored for server in cluster.servers), Counter())


@pytest.mark.parametrize("name", ["results", "a (b) +", "é" * 250], ids=["plain", "odd", "long"])
def test_a_renamed_collection_is_found_again(cluster, put, name):
    cluster.api.record("4zz18", name, manifest=b"")
    cluster.api.record("4zz18", f"{name} (fifteenletters0)", manifest=cluster.store(TREE))
    put("--name", name)
    assert b"already stored" in put("--name", name).stderr
    assert len(collections(cluster)) == 3


@pytest.mark.parametrize(
    ("fields", "options"),
    [
        ({"trash_at": "2999-01-01T00:00:00.000000000Z"}, []),
        ({"replication_desired": 1}, ["--replicas", 2]),
        ({"replication_desired": None}, ["--replicas", 2]),
        ({"storage_classes_desired": ["other"]}, ["--storage-classes", "default"]),
    ],
)
def test_a_collection_that_would_not_keep_the_blocks_is_left_alone(cluster, put, fields, options):
    cluster.api.record("4zz18", "results", manifest=cluster.store(TREE), **fields)
    put(*options)
    put(*options)
    old, new = collections(cluster)
    assert old.items() >= fields.items()
    assert (new["trash_at"], new["portable_data_hash"]) == (None, old["portable_data_hash"])


@pytest.mark.parametrize(
    ("volumes", "options", "expected", "desired"),
    [
        (["archive hot"] * 3, "", {"hot": 1}, ["hot"]),
        (["archive", "hot", "hot"], "--replicas 2", {"hot": 2}, ["hot"]),
        (["archive", "hot", "hot"], "--storage-classes archive", {"archive": 1}, ["archive"]),
        (
            ["archive", "archive hot", "hot"],
            "--storage-classes hot,archive --replicas 2",
            {"archive": 2, "hot": 2},
            ["archive", "hot"],
        ),
        ([""] * 3, "--replicas 2", {"default": 2}, ["hot"]),
    ],
)
def test_each_storage_class_gets_its_replicas(cluster, put, volumes, options, expected, desired):
    cluster.api.config["StorageClasses"] = {"archive": {"Default": False}, "hot": {"Default": True}}
    for server, classes in zip(cluster.servers, volumes, strict=True):
        server.classes = classes.split() or None
    put(*options.split())
    assert stored(cluster) == expected
    assert collections(cluster)[0]["storage_classes_desired"] == desired


def test_mistakes_are_found_before_any_block_is_sent(product, cluster, put):
    api = cluster.api
    api.config["Collections"]["ForwardSlashNameSubstitution"] = ""
    for options, cause in (
        (["--storage-classes", "defualt"], "did you mean 'default'"),
        (["--name", "a/b"], "allows no '/'"),
        (["--project", api.record("j7d0g", "f", USER, group_class="filter")], "not a project"),
        (["--project", api.record("j7d0g", "r", USER, can_write=False)], "may not write"),
    ):
        assert cause in put(*options, run=product.fails)
    assert put("--storage-classes", "a\nb", run=lambda *a, **k: product.fails(*a, status=2, **k))
    assert not any(server.requests for server in cluster.servers)
    api.config["StorageClasses"]["cold"] = {}
    said = put("--storage-classes", "cold,default", run=product.fails)
    assert "0 of 1 replicas in the storage class cold" in said


def test_our_server_has_one_storage_class(product, stack):
    server, source = stack(KeepServer(product)), model.write(TREE, product.home / "results")
    name = server.put(source, "--storage-classes", "default")
    assert product.run("cat", "keep:home", "results/f", env=server.environment).stdout
    assert server.put(source) == name
    said = product.fails("keep", "put", source, "--storage-classes", "hot", env=server.environment)
    assert "no storage class 'hot'" in said
    body = '{"storage_classes_desired": ["hot"]}'
    assert server.request("POST", "/arvados/v1/collections", body).status == 422
