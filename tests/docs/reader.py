"""Follows a page as an ordinary user with a new home.

It runs as root in namespaces of its own, whose only network is loopback. So the examples can use
their own host names, ports and paths in /tmp, reach nothing else, and leave nothing behind.
"""

import os
import subprocess
import sys
from pathlib import Path

import trustme

from tests.docs import stand_ins
from tests.docs.pages import script_of
from tests.support.environment import FSMOUNT, ROOT

_NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_USER = 1000
_DEVICES = {"null": (1, 3), "zero": (1, 5), "random": (1, 8), "urandom": (1, 9), "fuse": (10, 229)}
_DEVICES |= {"full": (1, 7), "tty": (5, 0)}  # bubblewrap binds these too.
_AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"
_LIST_EACH_MOUNT = """
echo '--- what is still mounted'
for each in $(findmnt -rnt fuse.fsmount -o TARGET | grep ^/tmp/home || true); do ls -l $each; done
"""


def follow(text, scratch):
    command = [*_NAMESPACES, sys.executable, "-m", __name__, scratch]
    return subprocess.run(
        command,
        input=text,
        cwd=ROOT,
        env={
            name: os.environ[name] for name in ("PATH", "FSMOUNT_TEST_BAZEL") if name in os.environ
        }
        | {"LC_ALL": "C.UTF-8", "SSL_CERT_FILE": _AUTHORITIES},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=170,
    )


def _run(*command):
    subprocess.run(command, check=True)


def _enter(scratch):
    """`scratch` becomes /tmp, and the devices that FUSE needs are open to everyone."""
    _run("ip", "link", "set", "lo", "up")
    for needed in (ROOT, Path(sys.prefix), Path(sys.base_prefix)):
        if needed.is_relative_to("/tmp"):
            (place := scratch / needed.relative_to("/tmp")).mkdir(parents=True, exist_ok=True)
            _run("mount", "--bind", "-o", "ro", needed, place)
    scratch.chmod(0o1777)
    _run("mount", "--rbind", scratch, "/tmp")
    _run("mount", "-t", "tmpfs", "none", "/dev")
    for name, (major, minor) in _DEVICES.items():
        _run("mknod", "-m", "666", f"/dev/{name}", "c", str(major), str(minor))
    os.symlink("/proc/self/fd", "/dev/fd")
    os.mkdir("/dev/shm")  # Bazel's sandbox needs it.


def _replace(path, text):
    (own := Path("/tmp", f".{Path(path).name}")).write_text(text)
    _run("mount", "--bind", own, path)


def _main():
    text = sys.stdin.read()
    _enter(Path(sys.argv[1]))
    home, served, programs, runtime = (
        Path("/tmp", each) for each in ("home", "served", "bin", "run")
    )
    for each in (home, served, runtime):
        each.mkdir(mode=0o700)
    hosts = stand_ins.HOSTS | {"localhost": "127.0.0.1"}
    _replace("/etc/hosts", "".join(f"{address} {name}\n" for name, address in hosts.items()))
    _replace(
        "/etc/passwd", f"root:x:0:0::/root:/bin/sh\nreader:x:{_USER}:{_USER}::{home}:/bin/sh\n"
    )
    authority = trustme.CA()
    _replace(_AUTHORITIES, authority.cert_pem.bytes().decode())
    certificate = authority.issue_cert(*stand_ins.HOSTS)
    certificate.private_key_and_cert_chain_pem.write_to_path(pem := served / "server.pem")

    stand_ins.write_repositories(served)
    stand_ins.write_own_files(home, text, served)
    for name, line in stand_ins.PROGRAMS.items():
        stand_ins.write_program(programs / name, line)
    if "\nbazel " in script_of(text):
        stand_ins.write_bazel(programs / "bazel")
    # git serves a repository only to its owner: one copy for HTTPS, and one for ssh.
    _run("cp", "-a", served, over_ssh := Path("/tmp/served-over-ssh"))
    _run("chown", "-R", f"{_USER}:{_USER}", home, runtime, over_ssh)
    stand_ins.start_servers(text, served, pem)
    variables = {
        "HOME": str(home),
        "USER": "reader",
        "XDG_RUNTIME_DIR": str(runtime),
        "SERVED": str(over_ssh),
        "PATH": f"{programs}:{FSMOUNT.parent}:{os.environ['PATH']}:{ROOT}/.peers/arvados/bin",
    }
    # The capability only lets the user reach an interpreter that is in root's home.
    become = ["setpriv", f"--reuid={_USER}", f"--regid={_USER}", "--clear-groups"]
    become += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    with stand_ins.Site(served, certificate, home):
        return subprocess.call(
            [*become, "bash", "-c", script_of(text) + _LIST_EACH_MOUNT],
            cwd=home,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
        )


if __name__ == "__main__":
    sys.exit(_main())
