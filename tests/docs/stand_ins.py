"""What the examples take for granted: servers at example.com, and the reader's own files."""

import io
import os
import subprocess
import tarfile
import zipfile
from base64 import b64encode
from pathlib import Path
from urllib.parse import urlsplit

from tests.support import model
from tests.support.bazel import current_bazel
from tests.support.environment import FSMOUNT, LOOPBACK
from tests.support.file_server import FileServer
from tests.support.forge import Forge
from tests.support.git import Repository, git
from tests.support.model import File

CAS, ARVADOS = "127.0.0.2", "127.0.0.3"
HOSTS = {
    "example.com": LOOPBACK,
    "example.org": LOOPBACK,
    "cas.example.com": CAS,
    "assets.example.com": CAS,
    "files.example.com": LOOPBACK,
    "zzzzz.example.com": ARVADOS,
}
REPOSITORIES = ("org/repo", "org/app", "org/docs", "org/private", "repo", "linux")
_MAKEFILE = b"""\
all:
\t$(CC) -o $(or $(O),.)/app src/main.c
defconfig kernel/fork.o test:
\ttouch $(or $(O),.)/.config
"""
PROJECT = {
    b"README.md": File(b"A project\n"),
    b"Makefile": File(_MAKEFILE),
    b"MODULE.bazel": File(b""),
    b"BUILD": File(b'genrule(name="app", srcs=["README.md"], outs=["out"], cmd="cp $< $@")\n'),
    b"docs": {b"old.md": File(b"A page\n")},
    b"src": {b"main.c": File(b"int main(void) { return 0; }\n"), b"unused.c": File(b"\n")},
}
# Runs the commands of a user's unit, with the daemon in the background.
_SYSTEMCTL = r"""[ "$2" = enable ] || exit 0
unit=$(echo "$4" | sed 's/@.*/@/')
sed -n "s|%h|$HOME|g; s|%E|$HOME/.config|g; s|%i|${4#*@}|g; s/--foreground//
    s/^ExecStart\(Pre=-\|=\)//p" "$HOME/.config/systemd/user/$unit.service" | sh -e"""
# The first few would change the machine or need a systemd, and have tests of their own.
PROGRAMS = {
    **dict.fromkeys(("sudo", "apt", "pipx", "uv", "journalctl", "loginctl"), "true"),
    # It refuses a caller with a capability, which an ordinary user would not have.
    "bwrap": 'exec setpriv --inh-caps=-all --ambient-caps=-all /usr/bin/bwrap "$@"',
    "systemctl": _SYSTEMCTL,
    "vim": 'echo >> "$1"',
    "example-ssh": 'shift $(($# - 1)); cd "$SERVED" && GIT_PROTOCOL=version=2 exec sh -c "$1"',
}
_DEV = 'if [ "$1" = run ]; then shift; exec fsmount "$@"; fi'
_JOB_LOGIN = f"Basic {b64encode(b'job:given-by-the-ci-system').decode()}"
_GIT_SETTINGS = """\
[user]
name = A Reader
email = reader@example.com
[core]
sshCommand = example-ssh
[ssh]
variant = simple
"""


class Site(Forge):
    """example.com: repositories, their pages, and downloads."""

    port = 443

    def __init__(self, folder, certificate, home):
        super().__init__(folder, certificate)
        self._home = home
        self._downloads = FileServer()
        for name in ("release.tar.gz", "release-1.2.tar.gz", "tools-1.2.tar.gz", "latest.tgz"):
            self._downloads.add(name, _tar(name.split(".t")[0]))
        for name in ("data.zip", "private.zip"):
            self._downloads.add(name, _zip())
        self._downloads.add("events.parquet", bytes(65 << 20))

    def answer(self, exchange):
        path = urlsplit(exchange.path).path
        if path.endswith((".tar.gz", ".tgz", ".zip", ".parquet")):
            return self._downloads.answer(exchange)
        if path.startswith("/org/private") and exchange.headers["Authorization"] != _JOB_LOGIN:
            exchange.body()
            return exchange.reply(401, headers={"WWW-Authenticate": 'Basic realm="example"'})
        if path.startswith("/store/"):  # The reader has published that directory.
            found = self._home / path[1:]
            return exchange.reply(*(200, found.read_bytes()) if found.is_file() else (404,))
        return super().answer(exchange)


def _tar(top):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo(f"{top}/README.md"))
    return data.getvalue()


def _zip():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("table.csv"), "a,b\n")
    return data.getvalue()


def write_repositories(served):
    first = Repository(served / f"{REPOSITORIES[0]}.git")
    first.git("config", "http.receivepack", "true")
    for number in range(4):
        first.commit(PROJECT | {b"VERSION": File(b"%d\n" % number)})
    for name in ("v1", "v2", "v2.1"):
        first.git("tag", name)
    for name in REPOSITORIES[1:]:
        subprocess.run(["cp", "-a", first.path, served / f"{name}.git"], check=True)


def write_program(path, line):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


def write_own_files(home, text, served):
    """Only those that the page speaks of. It has to make its mount points itself."""
    (home / ".gitconfig").write_text(_GIT_SETTINGS)
    if "./dev " in text:  # The real one would install packages.
        write_program(home / "dev", _DEV)
        git("clone", "--bare", served / "repo.git", home / ".git")
    if "~/src/repo" in text:
        git("clone", served / "repo.git", home / "src/repo")
    if "server.pem" in text:
        (home / "server.pem").write_bytes((served / "server.pem").read_bytes())
    if "package.whl" in text:
        (home / "package.whl").write_bytes(_zip())
    if "tool.deb" in text:
        control = b"Package: tool\nVersion: 1\nArchitecture: all\n"
        tool = model.write({b"DEBIAN": {b"control": File(control)}} | PROJECT, served / "tool")
        command = ["dpkg-deb", "--build", tool, home / "tool.deb"]
        subprocess.run(command, check=True, capture_output=True)


def write_bazel(path):
    """Bazel locks a file beside its install base, so the reader gets a link to that in /tmp."""
    program, install = Path(current_bazel()), Path("/tmp/bazel-install")
    install.symlink_to(program.with_name("install"))
    startup = f"--install_base={install} --host_jvm_args=-XX:TieredStopAtLevel=1"
    write_program(path, f'exec {program} {startup} "$@"')


def start_servers(text, folder, pem):
    """They end with the namespace."""
    tls = ["--tls-cert", pem, "--tls-key", pem, "--insecure-open-to-network"]
    origins = ["--allow-origin", "example.com"]
    for host, words in (
        ("cas.example.com", ["serve", "--listen", f"{CAS}:443", *origins]),
        ("zzzzz.example.com", ["keep", "serve", "--listen", f"{ARVADOS}:443"]),
    ):
        if host in text:
            command = [FSMOUNT, *words, *tls, "--store", folder / host]
            variables = os.environ | {"HOME": str(folder)}
            server = subprocess.Popen(command, stdout=subprocess.PIPE, env=variables)
            assert server.stdout.readline().startswith(b"listening")
