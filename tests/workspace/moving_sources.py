"""Each kind of source that can move. Each returns a function that publishes a tree in it."""

import json
import os
import shutil
import subprocess
from itertools import count

from tests.conformance.sources import Published
from tests.support import model
from tests.support.fake_keep import UUID, ApiServer, BlockServer, Signer, pack
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.git import COMMIT_TIME, ENVIRONMENT, GitHttp, Repository
from tests.support.product import Product

_dates = count(COMMIT_TIME, -1000)


def _written(tree, directory):
    """With times that are earlier than ever, and differ also where the content does not."""
    shutil.rmtree(directory, ignore_errors=True)
    model.write(tree, directory)
    date = next(_dates)
    for path, _ in model.walk(tree):
        os.utime(directory / os.fsdecode(path), (date, date), follow_symlinks=False)
    return directory


def commit_earlier(repository, tree, **options):
    usual = ENVIRONMENT["GIT_COMMITTER_DATE"]
    ENVIRONMENT["GIT_COMMITTER_DATE"] = f"{next(_dates)} +0000"
    try:
        return repository.commit(tree, **options)
    finally:
        ENVIRONMENT["GIT_COMMITTER_DATE"] = usual


def git(scratch, stack):
    repository = Repository(scratch / "served/repo.git")
    url = stack(GitHttp(scratch / "served")).url + "/repo.git"

    def publish(tree):
        commit_earlier(repository, tree)
        return Published(tree, (url,))

    return publish


def local_directory(scratch, stack):
    return lambda tree: Published(tree, (_written(tree, scratch / "tree"),))


def _archive(scratch, stack, name, *command):
    server = stack(FileServer())

    def publish(tree):
        (scratch / name).unlink(missing_ok=True)
        subprocess.run(
            [*command, scratch / name, "."], cwd=_written(tree, scratch / "tree"), check=True
        )
        return Published(tree, (server.add(name, (scratch / name).read_bytes()),))

    return publish


def tar(scratch, stack):
    return _archive(scratch, stack, "latest.tgz", "tar", "-acf")


def zip_by_ranges(scratch, stack):
    return _archive(scratch, stack, "latest.zip", "zip", "-qry")


def reapi(scratch, stack):
    server = stack(FakeReapi())
    return lambda tree: Published(tree, server.publish(tree))


class Keep:
    """Each file has a block of its own, as Keep can tell only by blocks what is unchanged."""

    def __init__(self, stack):
        self._blocks, signer = {}, Signer()
        self.api = stack(ApiServer([stack(BlockServer(self._blocks, signer)).port], signer))

    def store(self, tree):
        streams = []
        for path, data in model.files(tree).items():
            alone = model.File(data)
            for name in reversed(path.split(b"/")):
                alone = {name: alone}
            manifest, blocks = pack(alone, model.MIB)
            streams.append(manifest.splitlines(keepends=True)[-1])
            self._blocks.update(blocks)
        return b"".join(streams)


def keep(scratch, stack):
    cluster = Keep(stack)

    def publish(tree):
        cluster.api.add(cluster.store(tree))
        cluster.api.records[UUID] = {
            "modified_at": f"2020-01-01T00:00:00.{next(_dates) // 1000 % 10**6:06}Z"
        }
        return Published(tree, (f"keep:{UUID}",), cluster.api.environment)

    return publish


def artifacts(scratch, stack):
    product = stack(Product(scratch))
    store = {"name": "s", "type": "local", "path": "store"}
    spec = {"artifact_groups": [{"artifact_store": store, "artifacts": [{"name": "app"}]}]}
    (scratch / "artifact_spec.json").write_text(json.dumps(spec))

    def publish(tree):
        _written({b"tree": tree}, scratch / "app")
        for path in [*scratch.glob("store/*.json"), *scratch.glob("*_lock.json")]:
            path.unlink()
        product.run("artifacts", "upload", "store", "--package", "app")
        product.run("artifacts", "update")
        lock = f"artifacts:{scratch}/artifact_lock.json"
        return Published(tree, (lock, "-qdirectory=s/app/tree"))

    return publish


SOURCES = [git, local_directory, tar, zip_by_ranges, reapi, keep, artifacts]
