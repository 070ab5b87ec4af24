"""Each way to publish a model tree. A new source adds one function here."""

import json
import re
import subprocess
from dataclasses import dataclass, field

from tests.sources.buildpacks.images import digest_of, write_config
from tests.support import model
from tests.support.casd import Casd
from tests.support.directory_server import DirectoryServer
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.fake_keep import ApiServer, BlockServer, Signer, pack
from tests.support.fake_reapi.server import FakeReapi
from tests.support.fake_reapi.settings import bazel_remote, buildbarn, buildbuddy
from tests.support.file_server import FileServer
from tests.support.git import GitDaemon, GitHttp, Repository
from tests.support.product import Product
from tests.support.served import Served


@dataclass
class Published:
    tree: dict  # What the source's format could hold of the tree.
    arguments: tuple
    environment: dict = field(default_factory=dict)
    has_sha256: bool = False
    moved: dict = field(default_factory=dict)  # New paths by old, where a format has no names.
    overlay: str | None = None  # If it is mounted with --writable.

    def path(self, original):
        return self.moved.get(original, original)


def local_directory(tree, scratch, stack):
    return Published(tree, (model.write(tree, scratch / "tree"),), has_sha256=True)


def local_directory_without_the_shim(tree, scratch, stack):
    published = local_directory(tree, scratch, stack)
    published.environment["FSMOUNT_NO_SHIM"] = "1"
    return published


def _on_casd(tree, scratch, stack, source):
    tree = model.restricted(tree, raw_names=False)
    casd = stack(Casd(scratch / "casd"))
    directory, message = casd.push(model.write(tree, scratch / "tree"), "urn:test:tree")
    source = source.format(directory=directory, tree=message)
    return Published(tree, (source, "--remote", casd.remote), has_sha256=True)


def casd_asset(tree, scratch, stack):
    return _on_casd(tree, scratch, stack, "urn:test:tree")


def casd_directory(tree, scratch, stack):
    return _on_casd(tree, scratch, stack, "cas:{directory}")


def casd_tree_message(tree, scratch, stack):
    return _on_casd(tree, scratch, stack, "tree:{tree}")


def blake3_and_zstd(tree, scratch, stack):
    server = stack(FakeReapi("blake3", zstd=True, instance="main/sub"))
    return Published(tree, (*server.publish(tree), "--instance", "main/sub"))


def _uploaded(tree, scratch, stack, imitation):
    """It has no Push service, and so `push` fails, naming the digest."""
    arguments = imitation(stack).arguments
    with Product(scratch / "pusher") as product:
        said = product.fails("push", model.write(tree, scratch / "tree"), "urn:x", *arguments)
    return Published(tree, (re.search(r"cas:\w+/\d+", said)[0], *arguments), has_sha256=True)


def like_bazel_remote(tree, scratch, stack):
    return _uploaded(tree, scratch, stack, bazel_remote)


def like_buildbuddy(tree, scratch, stack):
    return _uploaded(tree, scratch, stack, buildbuddy)


def like_buildbarn(tree, scratch, stack):
    arguments = ("https://origin.test/tree", *buildbarn(stack).arguments)
    with Product(scratch / "pusher") as product:
        product.run("push", model.write(tree, scratch / "tree"), *arguments)
    return Published(tree, arguments, has_sha256=True)


def keep_manifest(tree, scratch, stack):
    tree = model.restricted(tree, links=False, modes=False)
    manifest, blocks = pack(tree, block_size=3 * model.MIB + 1)
    (scratch / "manifest").write_bytes(manifest)
    ports = [
        stack(RefusingPort()),
        stack(BlockServer(blocks)).port,
        stack(BlockServer(blocks)).port,
    ]
    services = " ".join(f"http://{LOOPBACK}:{port}" for port in ports)
    return Published(tree, (f"manifest:{scratch}/manifest",), {"ARVADOS_KEEP_SERVICES": services})


def keep_collection(tree, scratch, stack):
    tree = model.restricted(tree, links=False, modes=False)
    manifest, blocks = pack(tree, block_size=700_000)
    signer = Signer()
    halves = (dict(list(blocks.items())[start::2]) for start in (0, 1))
    api = stack(ApiServer([stack(BlockServer(half, signer)).port for half in halves], signer))
    return Published(tree, (f"keep:{api.add(manifest)}",), api.environment)


def _in_git(tree, scratch, **options):
    tree = model.restricted(tree, empty_directories=False)
    Repository(scratch / "served/repo.git", **options).commit(tree)
    return tree


def git_daemon(tree, scratch, stack):
    tree = _in_git(tree, scratch)
    return Published(tree, (stack(GitDaemon(scratch / "served")).url + "/repo.git",))


def git_over_http_with_sha256(tree, scratch, stack):
    tree = _in_git(tree, scratch, hash_name="sha256")
    return Published(tree, (stack(GitHttp(scratch / "served")).url + "/repo",))


def git_without_partial_clone(tree, scratch, stack):
    tree = _in_git(tree, scratch, partial=False)
    return Published(tree, (stack(GitHttp(scratch / "served")).url + "/repo.git",))


def _packed(tree, scratch, name, *command):
    subprocess.run(
        [*command, scratch / name, "."], cwd=model.write(tree, scratch / "tree"), check=True
    )
    return scratch / name


def local_tar(tree, scratch, stack):
    return Published(tree, (_packed(tree, scratch, "a.tar.zst", "tar", "-acf"),), has_sha256=True)


def tar_over_http(tree, scratch, stack):
    server = stack(FileServer())
    url = server.add(
        "a.tgz", _packed(tree, scratch, "a.tgz", "tar", "--posix", "-acf").read_bytes()
    )
    return Published(tree, (url,), has_sha256=True)


def tar_by_ranges(tree, scratch, stack):
    tar = _packed(tree, scratch, "a.tar", "tar", "-cf").read_bytes()
    return Published(tree, (stack(FileServer()).add("a.tar", tar.ljust(64 * model.MIB, b"\0")),))


def zip_by_ranges(tree, scratch, stack):
    server = stack(FileServer())
    url = server.add("a.zip", _packed(tree, scratch, "a.zip", "zip", "-qry").read_bytes())
    return Published(tree, (url,))


def pushed_to_our_server(tree, scratch, stack):
    served = stack(Served(stack(Product(scratch / "server"))))
    served.push(model.write(tree, scratch / "tree"), "urn:test:tree")
    return Published(tree, ("urn:test:tree", "--remote", served.remote), has_sha256=True)


def git_through_our_server(tree, scratch, stack):
    direct = git_over_http_with_sha256(tree, scratch, stack)
    served = stack(Served(stack(Product(scratch / "server")), "--allow-origin", LOOPBACK))
    return Published(direct.tree, (*direct.arguments, "--remote", served.remote), has_sha256=True)


def artifact_package(tree, scratch, stack):
    tree = model.restricted(
        tree, links=False, modes=False, empty_directories=False, raw_names=False
    )
    del tree[b"names"][b"new\nline"]
    model.write({b"tree": tree}, scratch / "app")
    url = stack(DirectoryServer(scratch / "store")).url
    store = {"name": "s", "type": "tuf", "repo": url, "root": "store/root.json"}
    spec = {"artifact_groups": [{"artifact_store": store, "artifacts": [{"name": "app"}]}]}
    (scratch / "artifact_spec.json").write_text(json.dumps(spec))
    with Product(scratch) as product:
        product.run("artifacts", "upload", "store", "--package", "app", "--tuf-keys", "keys")
        product.run("artifacts", "update")
    return Published(tree, (f"artifacts:{scratch}/artifact_lock.json", "-qdirectory=s/app/tree"))


def asset_cache(tree, scratch, stack):
    files = model.files(tree)
    write_config(scratch, dict.fromkeys(files.values()))
    with Product(scratch) as product:
        product.run("cnb", "package", "cache", "--output", "layout")
    moved = {path.decode(errors="replace"): digest_of(data) for path, data in files.items()}
    moved |= {"sizes": ".", "run.sh/below": moved["run.sh"] + "/below"}
    flat = {digest_of(data).encode(): model.File(data, True) for data in files.values()}
    return Published(flat, (f"cnb:{scratch}/layout",), has_sha256=True, moved=moved)


SOURCES = [
    local_directory,
    local_directory_without_the_shim,
    casd_asset,
    casd_directory,
    casd_tree_message,
    blake3_and_zstd,
    like_bazel_remote,
    like_buildbarn,
    like_buildbuddy,
    keep_manifest,
    keep_collection,
    git_daemon,
    git_over_http_with_sha256,
    git_without_partial_clone,
    local_tar,
    tar_over_http,
    tar_by_ranges,
    zip_by_ranges,
    pushed_to_our_server,
    git_through_our_server,
    artifact_package,
    asset_cache,
]
