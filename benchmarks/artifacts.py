"""`artifacts update` over large stores, and one asset out of a cache in a real registry."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.measure import Table, fresh_product, in_turn, scratch, timed
from cas.sources.artifacts.groups import SCHEMA
from cas.sources.artifacts.tuf_publisher import TufPublisher
from tests.sources.buildpacks.images import digest_of, write_config
from tests.sources.buildpacks.peers import Registry, skopeo
from tests.support import model
from tests.support.directory_server import DirectoryServer
from tests.support.product import Product

_ARTIFACTS_EACH = 4
_ASSETS, _ASSET_BYTES = 50, 4 * model.MIB


def _groups(count: int) -> bytes:
    def group(number: int) -> dict:
        attributes = {
            "architecture": ("x64", "arm64")[number % 2],
            "build": number // 2,
            "commit": f"{number:040x}",
            "sdk": {"version": f"5.{number // 2}", "channel": "stable"},
        }
        artifacts = [
            {"name": f"part{n}", "type": "blob", "merkle": f"{number:060x}{n:04x}"}
            for n in range(_ARTIFACTS_EACH)
        ]
        artifacts[0]["attributes"] = {"runner_version": number}
        return {"name": f"{number:08}", "attributes": attributes, "artifacts": artifacts}

    groups = [group(number) for number in range(count)]
    document = {"schema_version": SCHEMA, "version": count, "artifact_groups": groups}
    return json.dumps(document, indent=2).encode()


def _time_update(product: Product, stores: list[dict], newest: int) -> float:
    """The newest x64 build; with two stores, the newest whose SDK both have."""
    requests = [
        {
            "artifact_store": {"name": f"s{n}", **store},
            "attributes": {"architecture": "x64", "build": "$max"},
            "artifacts": [{"name": "part0"}, {"name": "part1"}],
        }
        for n, store in enumerate(stores)
    ]
    terms = [{"artifact_group": f"s{n}", "attribute": "sdk.version"} for n in range(len(stores))]
    spec = {"artifact_groups": requests, "constraints": [{"equal": terms}] * (len(stores) - 1)}
    lock = product.home / "artifact_lock.json"
    lock.unlink(missing_ok=True)
    (product.home / "artifact_spec.json").write_text(json.dumps(spec))
    seconds = timed(lambda: product.run("artifacts", "update"))
    assert {each["attributes"]["build"] for each in json.loads(lock.read_text())["artifacts"]} == {
        newest
    }
    return seconds


def _time_parsing(path: Path) -> float:
    script = "import json, sys; json.load(open(sys.argv[1]))"
    return timed(lambda: subprocess.run([sys.executable, "-c", script, path], check=True))


def update(table: Table, rounds: int) -> None:
    with fresh_product() as product, DirectoryServer(product.home / "tuf") as server:
        for count in (5_000, 10_000, 20_000, 40_000):
            (product.home / str(count)).write_bytes(_groups(count))
        server.directory.mkdir()
        TufPublisher(server.directory, product.home / "keys", 86400).publish(_groups(10_000))
        signed = {"type": "tuf", "repo": server.url, "root": "tuf/root.json"}

        def local(count: int) -> dict:
            return {"type": "local", "path": str(count)}

        for _ in range(rounds):
            parsing = _time_parsing(product.home / "10000")
            alone = {n: _time_update(product, [local(n)], n // 2 - 1) for n in (10_000, 40_000)}
            over_tuf = _time_update(product, [signed], 4_999)
            small, large = (
                _time_update(product, [local(2 * n), local(n)], n // 2 - 1) for n in (5_000, 20_000)
            )
            table.add("`update`, 10,000 groups", "s", alone[10_000], "`json.load`", parsing)
            table.add("the same over TUF and HTTP", "s", over_tuf, "`json.load`", parsing)
            table.add("`update`, 40,000 groups", "s", alone[40_000], "10,000", alone[10_000])
            table.add("a constraint, 40,000 by 20,000", "s", large, "10,000 by 5,000", small)


def assets(table: Table, rounds: int) -> None:
    contents = [model.noise(_ASSET_BYTES, seed) for seed in range(_ASSETS)]
    with fresh_product() as publisher, Registry(publisher.home / "registry") as registry:
        write_config(publisher.home, contents)
        name = f"{registry.host}/assets"
        publisher.run("cnb", "package", name, "--publish")
        for number, wanted in enumerate(contents[:rounds]):
            (seconds, fetched), copying = in_turn(
                number, partial(_read_one, name, wanted), partial(_time_copying, name)
            )
            work = f"mount, and read 1 of {_ASSETS} assets"
            table.add(work, "s", seconds, "`skopeo copy`", copying)
            table.add("fetched for that", "bytes", fetched, "all assets", _ASSETS * _ASSET_BYTES)


def _read_one(name: str, wanted: bytes) -> tuple[float, int]:
    with fresh_product() as product:
        point, digest = product.new_mount_point(), digest_of(wanted)

        def read() -> None:
            product.run("mount", f"cnb:{name}", point)
            assert (point / digest).read_bytes() == wanted

        seconds = timed(read)
        status = json.loads(product.run("status", "--json", point).stdout)
        product.run("unmount", point)
        return seconds, status["bytes_fetched"]


def _time_copying(name: str) -> float:
    with scratch() as copy:
        command = ("copy", "--src-tls-verify=false", f"docker://{name}", f"dir:{copy}")
        return timed(lambda: skopeo(*command))
