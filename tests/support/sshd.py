"""A real sshd on loopback, for one key."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

from tests.support.environment import (
    LOOPBACK,
    free_port,
    is_listening,
    peer_program,
    require,
    wait_until,
)


def _program():
    return peer_program("openssh-server", "usr/sbin/sshd").resolve()


def _paths_of_parts():
    """From OpenSSH 9.8, sshd is several programs, and ours are not where it would look."""
    parts = {"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"}
    paths = {key: _program().parent.parent / "lib/openssh" / name for key, name in parts.items()}
    return "".join(f"{key} {path}\n" for key, path in paths.items() if path.exists())


class Sshd:
    """`ssh -F self.config server` logs in. Programs in `self.bin` are on the PATH there."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.config = folder / "ssh_config"
        self.bin = folder / "bin"
        self.bin.mkdir(parents=True)
        self._log = folder / "log"
        for name in ("host_key", "key", "other_key"):
            command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name]
            subprocess.run(command, check=True)
        (folder / "passwd").write_text(f"git:x:1000:1000::{folder}:/bin/sh\n")
        (folder / "known_hosts").write_text("* " + (folder / "host_key.pub").read_text())
        (folder / "sshd_config").write_text(
            f"ListenAddress {LOOPBACK}:{self.port}\nHostKey {folder}/host_key\nPidFile none\n"
            f"AuthorizedKeysFile {folder}/key.pub\nStrictModes no\nPasswordAuthentication no\n"
            f"AcceptEnv GIT_PROTOCOL\nSetEnv PATH={self.bin}:{os.environ['PATH']}\n"
            + _paths_of_parts()
        )
        self.configure("")

    def configure(self, lines, key="key", port=None):
        """The client's settings."""
        self.config.write_text(
            f"{lines}\nHost *\nHostName {LOOPBACK}\nPort {port or self.port}\nUser git\n"
            f"IdentityFile {self.folder / key}\nIdentitiesOnly yes\n"
            f"UserKnownHostsFile {self.folder}/known_hosts\n"
        )

    @property
    def logins(self):
        return self._log.read_text().count("Accepted publickey")

    @property
    def connections(self):
        """How many clients have one open."""
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
        return sum(row[2].endswith(f":{self.port:04X}") and row[9] != "0" for row in rows)

    def __enter__(self):
        require(shutil.which("bwrap"), "bubblewrap")
        # As a user of its own. Run by root, it would need an account and a folder in /run.
        command = ["bwrap", "--dev-bind", "/", "/", "--unshare-user", "--uid", "1000"]
        command += ["--unshare-pid", "--ro-bind", self.folder / "passwd", "/etc/passwd"]
        command += [_program(), "-D", "-f", self.folder / "sshd_config", "-E", self._log]
        self._process = subprocess.Popen(command, start_new_session=True)
        wait_until(lambda: is_listening(self.port), "sshd to listen")
        return self

    def __exit__(self, *_):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
