"""Real git servers that share no code with git. Each serves a folder, and yields its URL."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.environment import LOOPBACK, require
from tests.support.git import ENVIRONMENT

_JARS = Path("/usr/share/java")
_JGIT_NEEDS = (
    *("org.eclipse.jgit", "org.eclipse.jgit.http.server", "javaewah", "jsch"),
    *("servlet-api", "slf4j-api", "slf4j-nop"),
    *(f"jetty9-{part}" for part in ("http", "io", "security", "server", "servlet", "util")),
)
_DULWICH = """
import sys
from wsgiref.simple_server import make_server
from dulwich import server, web

class Backend(server.Backend):
    def open_repository(self, path):
        return server.Repo(sys.argv[1] + (path if isinstance(path, str) else path.decode()))

if sys.argv[2] == "http":
    listener = make_server("127.0.0.1", 0, web.make_wsgi_chain(Backend()))
else:
    listener = server.TCPGitServer(Backend(), "127.0.0.1", 0)
print(listener.server_address[1], flush=True)
listener.serve_forever()
"""


@contextmanager
def _serving(command, scheme, folder):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=ENVIRONMENT | {"HOME": str(folder)}, **options) as process:
        try:
            yield f"{scheme}://{LOOPBACK}:{int(process.stdout.readline())}"
        finally:
            process.kill()


def dulwich(folder, scheme="http"):
    return _serving([sys.executable, "-c", _DULWICH, folder, scheme], scheme, folder)


def jgit(folder):
    require(shutil.which("javac") and (_JARS / "org.eclipse.jgit.jar").exists(), "JGit")
    jars = ":".join(str(_JARS / f"{name}.jar") for name in _JGIT_NEEDS)
    options = ["-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", f"-Duser.home={folder}", "-cp", jars]
    source = Path(__file__).with_name("JGitServer.java")
    return _serving(["java", *options, source, folder], "http", folder)
