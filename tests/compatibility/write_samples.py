"""Has a release write one sample of each kind of data that it stores. Needs root.

    python -m tests.compatibility.write_samples /tmp/fsmount-release/bin/fsmount

The archives go into a folder named after its version. Never write an old folder again. A clone
names the program that made it, so install the release in /tmp/fsmount-release.
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path

from tests.clone.conftest import IDENTITY, WorkTree
from tests.compatibility import samples
from tests.compatibility.samples import tree_of
from tests.sources.artifacts.conftest import Workshop
from tests.sources.buildpacks.images import write_config
from tests.sources.buildpacks.peers import Registry
from tests.support import model
from tests.support.archives import shell
from tests.support.environment import LOOPBACK, wait_until
from tests.support.fake_keep import locator
from tests.support.fake_reapi.server import FakeReapi
from tests.support.file_server import FileServer
from tests.support.git import GitHttp, Repository
from tests.support.keep_server import KeepServer
from tests.support.output_service import OutputsMount
from tests.support.served import Served


def anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="")


def tarball_of(home, kind):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w:gz") as archive:
        for path in model.write(tree_of(kind), home / kind).iterdir():
            archive.add(path, path.name, filter=anonymous)
    return output.getvalue()


def cache(product, stack):
    """A pin of each kind of source, a source that was only read, and a config of the former."""
    home = product.home
    for kind in ("git", "unpinned"):
        Repository(home / f"served/{kind}.git").commit(tree_of(kind))
    host, server = stack(GitHttp(home / "served")), stack(Served(product))
    server.push(model.write(tree_of("reapi"), home / "reapi"), "urn:sample:tree")
    keep, registry = stack(KeepServer(product)), stack(Registry(home / "registry"))
    write_config(home, model.files(tree_of("image")).values())
    product.run("cnb", "package", f"{registry.host}/assets:v1", "--publish")
    sources = {
        "git": [f"{host.url}/git.git"],
        "tarball": [stack(FileServer()).add("tree.tar.gz", tarball_of(home, "tarball"))],
        "reapi": ["urn:sample:tree", "--remote", server.remote],
        "keep": ["keep:" + keep.put(model.write(tree_of("keep"), home / "keep"))],
        "image": [f"cnb:{registry.host}/assets:v1"],
    }
    (home / "config.toml").write_text('cache_size = "64M"\n')
    together = product.mount("--config", "config.toml", env=keep.environment)
    for kind, source in sources.items():
        product.run("add", together.path, kind, *source)
        mounted = product.mount(*source, env=keep.environment)
        product.run("pin", mounted.path)
        mounted.unmount()
    product.run("refresh", together.path)
    together.unmount()
    product.run("cache", "prune")
    sources["unpinned"] = [f"{host.url}/unpinned.git"]
    product.run("get", *sources["unpinned"], "-o", "copy")
    (home / "sources.json").write_text(json.dumps({"sources": sources, "env": keep.environment}))
    return ".cache/fsmount", "sources.json", "config.toml", "config.lock"


def lock(product, _):
    """Of origins that are beside it, so that it can be mounted without a cache."""
    home = product.home
    Repository(home / "repo.git").commit(tree_of("git"))
    (home / "tree.tar.gz").write_bytes(tarball_of(home, "tarball"))
    (home / "config.toml").write_text('[sources]\ngit = "./repo.git"\ntarball = "./tree.tar.gz"\n')
    product.run("refresh", product.mount("--config", "config.toml").path)
    return "config.toml", "config.lock", "tree.tar.gz"


def writable(product, _):
    Repository(product.home / "repo.git").commit(tree_of("git"))
    mounted = product.mount("./repo.git", "--writable", "edits")
    (mounted / "small").write_bytes(b"edited")
    shutil.rmtree(mounted / "sub")
    model.write(samples.EDITED[b"sub"], mounted / "sub")
    mounted.unmount()
    return ("edits",)


def reapi_store(product, stack):
    url = stack(samples.Origin()).add("tree.tar.gz", tarball_of(product.home, "tarball"))
    with Served(product, "--allow-origin", LOOPBACK) as server:
        server.push(model.write(tree_of("reapi"), product.home / "reapi"), "urn:sample:tree")
        product.run("get", url, "--remote", server.remote, "-o", "copy")
    server.store.rename(product.home / "store")
    return ("store",)


def keep_store(product, _):
    with KeepServer(product, store=product.home / "store") as server:
        server.put(model.write(tree_of("keep"), product.home / "results"))
    return ("store",)


def keep_journal(product, stack):
    journals = ".local/state/fsmount/keep-put"

    def accepts(block):
        if block == locator(b"small"):
            paths = product.home / journals
            wait_until(lambda: any(each.stat().st_size for each in paths.glob("*")), "the journal")
        return block != locator(b"small")

    model.write(samples.UPLOAD, product.home / "upload")
    env = {"ARVADOS_KEEP_SERVICES": stack(samples.BlockTaker(accepts)).url}
    product.fails("keep", "put", samples.UPLOADED, env=env)
    return (journals,)


def artifacts(product, _):
    """The group named `evicted` is only in the store's history."""
    shop = Workshop(product)
    shutil.rmtree(shop.home / "app")
    model.write(tree_of("package"), shop.home / "app")
    shop.upload(1, "--group", "evicted")
    shop.upload(2, "--group", "kept")
    groups = shop.groups()
    del groups["artifact_groups"][0]
    (shop.store / "artifact_groups.json").write_text(json.dumps(groups))
    shop.write_spec(build="$max")
    shop.update()
    return "store", "artifact_spec.json", "artifact_lock.json"


def _edits(product, overlay):
    repository = Repository(product.home / "repo.git")
    repository.commit(samples.version(1))
    arguments = "./repo.git", "--writable", "edits", "--overlay", overlay
    mounted = product.mount(*arguments)
    shell(samples.EDITING, mounted.path)
    mounted.unmount()
    repository.commit(samples.version(2))
    product.mount(*arguments, at=mounted.path).unmount()
    return ("edits",)


def daemon_edits(product, _):
    return _edits(product, "daemon")


def kernel_edits(product, _):
    return _edits(product, "kernel")


def times(product, _):
    """Of a mount point whose source has moved once, with what `stat` then said."""
    repository = Repository(product.home / "repo.git")
    repository.commit(samples.version(1))
    mounted = product.mount("./repo.git")
    samples.marks(mounted.path)
    repository.commit(samples.version(2))
    product.run("refresh", mounted.path)
    (product.home / "shown.json").write_text(json.dumps(samples.marks(mounted.path)))
    mounted.unmount()
    return ".local/state/fsmount/times", "shown.json"


def clone(product, stack):
    """With work that was never pushed, and what git said of it."""
    origin = stack(samples.CloneOrigin(product.home / "served"))
    (template := product.home / "template").joinpath("hooks").mkdir(parents=True)
    product.environment |= IDENTITY | {"GIT_TEMPLATE_DIR": str(template)}  # No sample hooks.
    product.run("clone", origin.address, "work", "--wait")
    work = product.adopt(WorkTree(product, product.home / "work"))
    work.sh(samples.WORKING)
    (product.home / "summary").write_text(work.sh(samples.WORK_SUMMARY))
    work.unmount()
    return ".local/share/fsmount", "second", "summary"


def outputs(product, stack):
    mount = OutputsMount(product, stack(samples.remote_cache()).remote)
    build = mount.start()
    build.stage(samples.STAGED)
    for name in ("built", "edited"):
        (build / name).write_bytes(samples.BUILT)
        build.finalize({name: samples.BUILT})
    (build / "edited").write_bytes(b"edited")
    (build / "link").symlink_to("bin/small")
    build.end()
    mount.daemon.unmount()
    return (".local/share/fsmount",)


def profile(product, stack):
    source = stack(FakeReapi()).publish(samples.PROFILED)
    mounted = product.mount(*source, "--record", "job.profile")
    samples.run_job(mounted)
    mounted.unmount()
    return ("job.profile",)


_WRITERS = (
    *(cache, lock, writable, reapi_store, keep_store, keep_journal, artifacts),
    *(daemon_edits, kernel_edits, times, clone, outputs, profile),
)


def main(program):
    version = subprocess.check_output([program, "--version"], text=True).split()[-1]
    folder = Path(__file__).with_name(version)
    folder.mkdir()
    for write in _WRITERS:
        with ExitStack() as exits:
            names = write(exits.enter_context(samples.fixed_home(program)), exits.enter_context)
            command = ["tar", "--sparse", "--xattrs", "--numeric-owner", "-C", samples.HOME]
            subprocess.run(
                [*command, "-cJf", folder / f"{write.__name__}.tar.xz", *names], check=True
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
