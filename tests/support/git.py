"""Real repositories, behind a real `git daemon` or `git http-backend`."""

import gzip
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import threading
import zlib
from pathlib import Path
from urllib.parse import urlsplit

from tests.support import model
from tests.support.environment import LOOPBACK, free_port, is_listening, peer_program, wait_until
from tests.support.web import WebServer

COMMIT_TIME = 1_600_000_000
ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_NAME": "test" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_EMAIL": "test@example.invalid" for who in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{who}_DATE": f"{COMMIT_TIME} +0200" for who in ("AUTHOR", "COMMITTER")},
}


def git(*arguments, given=None, **options):
    command = ["git", *map(str, arguments)]
    done = subprocess.run(command, input=given, env=ENVIRONMENT, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def newest_git():
    given = os.environ.get("FSMOUNT_TEST_GIT")
    return Path(given) if given else peer_program("git", "bin/git")


class Repository:
    def __init__(self, path, *, hash_name="sha1", partial=True):
        self.path = Path(path)
        git("init", "--bare", "--initial-branch=main", f"--object-format={hash_name}", path)
        self.git("config", "uploadpack.allowFilter", partial)

    def git(self, *arguments, **options):
        return git("--git-dir", self.path, *arguments, **options).decode().strip()

    def commit(self, tree, submodules=None, branch="main"):
        """`tree` is a model or a directory, and `submodules` maps paths to commits."""
        work = tree if isinstance(tree, Path) else model.write(tree, self.path / "work")
        self.git("symbolic-ref", "HEAD", f"refs/heads/{branch}")
        (self.path / "index").unlink(missing_ok=True)
        self.git("--work-tree", work, "add", "--force", ".", cwd=work)
        for path, commit in (submodules or {}).items():
            self.git("update-index", "--add", "--cacheinfo", f"160000,{commit},{path}")
        self.git("--work-tree", work, "commit", "--quiet", "--message", "A change", cwd=work)
        shutil.rmtree(self.path / "work", ignore_errors=True)
        commit = self.git("rev-parse", "HEAD")
        self.git("symbolic-ref", "HEAD", "refs/heads/main")
        return commit

    def commit_literally(self, entries):
        """Commits what git itself would refuse to: see `tree_literally`."""
        commit = self.git("commit-tree", "-m", "A change", self.tree_literally(entries).hex())
        self.git("update-ref", "refs/heads/main", commit)
        return commit

    def tree_literally(self, entries):
        """Each entry is a name and a file's bytes, a list of entries, or a mode and a raw id."""
        parts = []
        for name, value in entries:
            if isinstance(value, list):
                value = b"40000", self.tree_literally(value)
            elif isinstance(value, bytes):
                value = b"100644", self.write_object(b"blob", value)
            parts.append(
                (name + b"/" * (value[0] == b"40000"), b"%b %b\0" % (value[0], name), value)
            )
        return self.write_object(b"tree", b"".join(head + v[1] for _, head, v in sorted(parts)))

    def write_object(self, kind, content):
        data = b"%b %d\0%b" % (kind, len(content), content)
        name = hashlib.sha1(data).hexdigest()
        (folder := self.path / "objects" / name[:2]).mkdir(exist_ok=True)
        if not (folder / name[2:]).exists():
            (folder / name[2:]).write_bytes(zlib.compress(data))
        return bytes.fromhex(name)


class GitDaemon:
    def __init__(self, folder):
        self.port = free_port()
        self.url = f"git://{LOOPBACK}:{self.port}"
        self._command = ["git", "daemon", f"--listen={LOOPBACK}", f"--port={self.port}"]
        self._command += ["--reuseaddr", "--export-all", f"--base-path={folder}"]

    def __enter__(self):
        self._process = subprocess.Popen(
            self._command, env=ENVIRONMENT, stderr=subprocess.DEVNULL, start_new_session=True
        )
        wait_until(lambda: is_listening(self.port), "git daemon to listen")
        return self

    def __exit__(self, *_):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


class GitHttp(WebServer):
    """Also a minimal LFS server, as no real one can be installed."""

    def __init__(self, folder, certificate=None):
        super().__init__(certificate)
        self._folder = folder
        self.authorization = None
        self.speaks_version_2 = True
        self.is_stalled = self.is_down = False
        self.refused = None  # Requests that have these bytes in them.
        self.held = None  # Requests that have these wait for `goes_on`.
        self.goes_on = threading.Event()
        self.requests = []
        self.bytes_sent = 0
        self.lfs_objects = {}

    def answer(self, exchange):
        url, body = urlsplit(exchange.path), exchange.body()
        self.requests.append((url.path, body))
        if self.is_stalled:
            return self.closing.wait()
        if self.is_down:
            return exchange.reply(503)
        if self.authorization and exchange.headers["Authorization"] != self.authorization:
            return exchange.reply(401, headers={"WWW-Authenticate": 'Basic realm="test"'})
        if self.held and self.held in body:
            self.goes_on.wait(60)
        if self.refused and self.refused in body:
            return exchange.reply(403)
        if url.path.endswith(".git/info/lfs/objects/batch"):
            found = [self._lfs_action(each) for each in json.loads(body)["objects"]]
            return exchange.reply(200, json.dumps({"objects": found}).encode())
        if url.path.startswith("/lfs/"):
            return exchange.reply(200, self.lfs_objects[url.path.removeprefix("/lfs/")])
        return self._run_backend(exchange, url, body)

    def files_sent(self, repository, since=0):
        """The id of each blob that has been asked for, as often as it has."""
        bodies = (body for _, body in self.requests[since:])
        plain = b"".join(gzip.decompress(x) if x[:2] == b"\x1f\x8b" else x for x in bodies)
        listed = repository.git("cat-file", "--batch-all-objects", "--batch-check")
        blobs = set(re.findall(r"(\w+) blob", listed))
        wanted = (each.decode() for each in re.findall(rb"want ([0-9a-f]{40,64})", plain))
        return sorted(each for each in wanted if each in blobs)

    def add_to_lfs(self, data):
        """Returns the pointer."""
        self.lfs_objects[name := hashlib.sha256(data).hexdigest()] = data
        text = f"version https://git-lfs.github.com/spec/v1\noid sha256:{name}\nsize {len(data)}\n"
        return model.File(text.encode())

    def _lfs_action(self, asked):
        if asked["oid"] not in self.lfs_objects:
            return asked | {"error": {"code": 404, "message": "no such object"}}
        return asked | {"actions": {"download": {"href": f"{self.url}/lfs/{asked['oid']}"}}}

    def _run_backend(self, exchange, url, body):
        headers = exchange.headers
        variables = {
            "GIT_PROJECT_ROOT": str(self._folder),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": headers.get("Git-Protocol", "") if self.speaks_version_2 else "",
            "REQUEST_METHOD": exchange.command,
            "PATH_INFO": url.path,
            "QUERY_STRING": url.query,
            "CONTENT_TYPE": headers.get("Content-Type", ""),
            "HTTP_CONTENT_ENCODING": headers.get("Content-Encoding", ""),
        }
        pipe = subprocess.PIPE
        with subprocess.Popen(
            ["git", "http-backend"],
            env=ENVIRONMENT | variables,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.DEVNULL,
        ) as backend:
            with backend.stdin:
                backend.stdin.write(body)
            lines = iter(lambda: backend.stdout.readline().decode().strip(), "")
            answer = dict(line.split(": ", 1) for line in lines)
            exchange.send_response(int(answer.pop("Status", "200").split()[0]))
            answer.pop("Content-Length", None)
            for name, value in (answer | {"Transfer-Encoding": "chunked"}).items():
                exchange.send_header(name, value)
            exchange.end_headers()
            while chunk := backend.stdout.read1(1 << 20):
                self.bytes_sent += len(chunk)
                exchange.wfile.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
            exchange.wfile.write(b"0\r\n\r\n")
