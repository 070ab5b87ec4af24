"""The builds of conda and uv lack whatever the old libc that they were built against lacked."""

import subprocess

import pytest

from tests.clone.conftest import IDENTITY, WorkTree, files
from tests.support.environment import is_running, wait_until

_SITE_CUSTOMIZE = """
import fcntl, mmap, os, posix, re, select, signal, socket, _signal

newer = re.compile(
    "memfd_|MFD_|pidfd_|P_PIDFD|PIDFD_|copy_file_range|splice|SPLICE_|RWF_|getrandom|GRND_"
    "|eventfd|EFD_|O_TMPFILE|setns|SEEK_DATA|SEEK_HOLE|F_OFD_|F_.ETPIPE_SZ|F_SEAL_|F_..._SEALS"
    "|FICLONE|MADV_FREE|EPOLLEXCLUSIVE|TCP_NOTSENT_LOWAT"
)
for module in fcntl, mmap, os, posix, select, signal, socket, _signal:
    for name in filter(newer.match, dir(module)):
        delattr(module, name)
for module in os, socket:
    module.__all__[:] = [name for name in module.__all__ if hasattr(module, name)]
"""


@pytest.fixture(autouse=True)
def older_libc(product, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(_SITE_CUSTOMIZE)
    product.environment |= IDENTITY | {"PYTHONPATH": str(tmp_path)}
    probe = [product.program.with_name("python"), "-c", "from os import memfd_create"]
    assert subprocess.run(probe, env=product.environment, capture_output=True).returncode


def test_a_clone_in_a_config_from_mount_to_unmount(product, repository, url):
    repository.commit(files(first="one\n", large="two\n" * 1_000_000))
    (product.home / "all.toml").write_text(
        f'[sources.tree]\nsource = "{url}"\n[sources.work]\nsource = "{url}"\nclone = true\n'
    )
    mounted = product.mount("--config", "all.toml")
    assert (mounted / "tree/large").read_text() == "two\n" * 1_000_000
    wait_until((mounted / "work/first").exists, "the clone")
    work = product.adopt(WorkTree(product, (mounted / "work").resolve()))
    work.sh("echo more >> first; git commit -qam More")
    assert work.sh("git diff --name-only HEAD~") == "first\n"
    mounted.unmount()
    wait_until(lambda: not is_running(work.pid), "the clone's daemon to end")
    assert "Traceback" not in mounted.log()


def test_a_download_with_a_login_from_netrc(product, host):
    host.authorization = "Basic dXNlcjpzZWNyZXQ="
    host.lfs_objects["file.txt"] = b"content"
    (product.home / ".netrc").write_text("machine 127.0.0.1 login user password secret\n")
    mounted = product.mount(f"{host.url}/lfs/file.txt")
    assert (mounted / "file.txt").read_bytes() == b"content"
    mounted.unmount()
