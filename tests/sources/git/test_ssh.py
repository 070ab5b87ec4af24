"""One connection for a mount, against a real sshd."""

import hashlib
import json
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from cas.errors import InputError
from cas.sources.git.address import Address
from tests.sources.git.test_submodules_and_lfs import gitmodules, pointer
from tests.support.environment import wait_until
from tests.support.git import Repository
from tests.support.model import File
from tests.support.relay import Relay
from tests.support.sshd import Sshd

NAMES = [f"d{number}/file" for number in range(4)]


@pytest.fixture
def sshd(stack, tmp_path, product):
    server = stack(Sshd(tmp_path / "sshd"))
    (product.home / ".gitconfig").write_text(f"[core]\nsshCommand = ssh -F {server.config}\n")
    return server


@pytest.fixture
def source(repository):
    repository.commit({n[:2].encode(): {b"file": File(n.encode())} for n in NAMES})
    return f"server:{repository.path}"


def leftovers(product):
    return list(Path(product.environment["XDG_RUNTIME_DIR"]).glob("fsmount-ssh-*"))


def test_one_login_serves_files_submodules_lfs_and_pins(product, sshd, host, served, repository):
    host.lfs_objects = {hashlib.sha256(b"content").hexdigest(): b"content"}
    host.authorization = "Bearer from-ssh"
    answer = {
        "href": f"{host.url}/repo.git/info/lfs",
        "header": {"Authorization": "Bearer from-ssh"},
    }
    (script := sshd.bin / "git-lfs-authenticate").write_text(
        f"#!/bin/sh\ntest \"$*\" = '{repository.path} download' && echo '{json.dumps(answer)}'\n"
    )
    script.chmod(0o755)
    pinned = Repository(served / "library.git").commit({b"code": File(b"pinned")})
    tree = {b".gitattributes": File(b"a filter=lfs\n"), b"a": pointer(b"content")}
    tree |= gitmodules(near="../library.git", named=f"ssh://git@alias{served}/library.git")
    repository.commit(tree, {"near": pinned, "named": pinned})

    mounted = product.mount(f"server:{repository.path}")
    for name, content in ("a", "content"), ("near/code", "pinned"), ("named/code", "pinned"):
        assert (mounted / name).read_text() == content
    product.run("refresh", mounted.path)
    product.run("pin", mounted.path)
    assert sshd.logins == 1
    [folder] = leftovers(product)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert stat.S_IMODE((folder / "socket").stat().st_mode) == 0o600
    mounted.unmount()
    assert leftovers(product) == []
    wait_until(lambda: not sshd.connections, "the master to end")


def test_nothing_outlasts_a_command_or_a_killed_daemon(product, sshd, source):
    assert product.run("cat", source, NAMES[0]).stdout.decode() == NAMES[0]
    assert (sshd.logins, leftovers(product)) == (1, [])
    wait_until(lambda: not sshd.connections, "the master to end")
    mounted = product.mount(source)
    assert sshd.connections == 1
    mounted.send(signal.SIGKILL)
    wait_until(lambda: not sshd.connections and not leftovers(product), "the master to end")


def test_readers_that_start_together_share_a_login(product, sshd, repository, source):
    options = source, "--ref", repository.git("rev-parse", "HEAD")
    product.run("ls", *options)
    mounted, before = product.mount(*options), sshd.logins
    with ThreadPoolExecutor(len(NAMES)) as pool:
        assert list(pool.map(lambda name: (mounted / name).read_text(), NAMES)) == NAMES
    assert sshd.logins == before + 1


def test_a_broken_or_silent_connection_is_replaced(product, sshd, source, stack):
    relay = stack(Relay(sshd.port))
    sshd.configure("", port=relay.port)
    mounted = product.mount(source, "--timeout", 11)
    for name, fault in zip(NAMES, (relay.cut, relay.silence), strict=False):
        fault()
        assert (mounted / name).read_text() == name
    assert sshd.logins == 3


def test_a_master_of_the_users_is_used_and_left_running(product, sshd, source):
    socket = Path(product.environment["XDG_RUNTIME_DIR"]) / "mine"
    sshd.configure(f"ControlMaster auto\nControlPath {socket}\nControlPersist 60")
    product.run("cat", source, NAMES[0])
    sshd.configure(f"ControlPath {socket}")
    product.run("cat", source, NAMES[1])
    subprocess.run(["ssh", "-F", sshd.config, "-O", "exit", "server"], check=True)
    assert sshd.logins == 1


@pytest.mark.parametrize(
    ("lines", "is_shared"),
    [
        ("Host server\nControlMaster no", False),
        ("ControlPath none", False),
        ("Host another\nControlMaster no", True),
        ("ControlMaster auto\nControlPath /tmp/absent/%C", True),  # Theirs would not persist.
    ],
)
def test_the_user_may_turn_sharing_off(product, sshd, source, lines, is_shared):
    sshd.configure(lines)
    assert product.run("cat", source, NAMES[0]).stdout.decode() == NAMES[0]
    assert (sshd.logins == 1) == is_shared


def test_a_wrapper_and_a_rewritten_url_share_too(product, sshd, repository, source):
    (wrapper := product.home / "my ssh").write_text(f'#!/bin/sh\nexec ssh -F {sshd.config} "$@"\n')
    wrapper.chmod(0o755)
    (product.home / ".gitconfig").write_text('[url "server:/"]\ninsteadOf = git://127.0.0.1:1/\n')
    url = f"git://127.0.0.1:1{repository.path}"
    done = product.run("cat", url, NAMES[0], env={"GIT_SSH": str(wrapper)})
    assert (done.stdout.decode(), sshd.logins, leftovers(product)) == (NAMES[0], 1, [])


def test_mistakes_over_ssh_fail_at_once(product, sshd, source):
    def cause(source):
        return product.fails("ls", source, "--timeout", 600, timeout=60)

    assert "does not appear to be a git repository" in cause("server:absent.git")
    sshd.configure("", key="other_key")
    assert "Permission denied" in cause(source)
    sshd.configure("UserKnownHostsFile /dev/null")
    assert "Host key verification failed" in cause(source)
    sshd.configure("Nonsense yes")
    assert "Bad configuration option" in cause(source)
    (product.home / ".gitconfig").write_text("[core]\nsshCommand = absent-ssh\n")
    assert "cannot run absent-ssh" in cause(source)
    assert leftovers(product) == []


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("me@host:a/b.git", ("me@host", "", "a/b.git")),
        ("[me@host:22]:a", ("me@host", "22", "a")),
        ("me@[::1]:a", ("me@::1", "", "a")),
        ("ssh://[::1]:22/a%20b", ("::1", "22", "/a b")),
        ("git+ssh://Host/~me/a", ("Host", "", "/~me/a")),
        ("https://host/a", None),
        ("/a:b", None),
    ],
)
def test_addresses_as_ssh_is_given_them(text, target):
    assert Address.parse(text).ssh == target


@pytest.mark.parametrize("text", ["ssh://%2Dv@host/a", "[-v]:a"])
def test_a_host_cannot_be_an_option(text):
    with pytest.raises(InputError, match="is not the address"):
        assert Address.parse(text).ssh
