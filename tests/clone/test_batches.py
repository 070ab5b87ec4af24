"""Where git asks for files or versions one by one, they come in few requests."""

import itertools
import subprocess

import pytest

from tests.support import model
from tests.support.git import ENVIRONMENT, GitHttp, Repository

FEW = 30
TIMES = itertools.count(1_600_000_000)
SOURCE_BYTES, VIDEO_BYTES = 50_000, 1_000_000  # Of files that no command needs.
FILES = [f"src/d{number % 9}/f{number}.c" for number in range(90)]
SCATTERED = [f"lib/d{number}/changed.c" for number in range(40)]


def _commit(branch, changes, parent=None):
    """Returns it as `git fast-import` takes it. A file without a text is removed."""
    lines = [b"commit refs/heads/%b" % branch.encode()]
    lines += [b"committer t <t@example.invalid> %d +0000" % next(TIMES)]
    lines += [b"data 1\nx", *([b"from refs/heads/%b" % parent.encode()] if parent else [])]
    for path, text in changes.items():
        data = text.encode() if isinstance(text, str) else text
        made = b"M 644 inline %b\ndata %d\n%b" % (path.encode(), len(data or b""), data or b"")
        lines.append(b"D %b" % path.encode() if text is None else made)
    return b"\n".join(lines) + b"\n\n"


def _texts(paths, version, line=0):
    def text(path):
        return "".join(f"{version}\n" if at == line else f"{path} {at}\n" for at in range(12))

    return {path: text(path) for path in paths}


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    repository = Repository((served := tmp_path_factory.mktemp("served")) / "repo.git")
    unused = {f"lib/d{n}/same.c": model.noise(SOURCE_BYTES, n) for n in range(0, 40, 10)}
    unused["src/d1/video.mp4"] = model.noise(VIDEO_BYTES)
    commits = [_commit("main", _texts(FILES + SCATTERED, "first") | unused)]
    commits.append(_commit("old", _texts(FILES[-3:], "old"), "main"))
    for number in range(40):
        commits.append(_commit("main", {"log.c": "".join(f"{n}\n" for n in range(number + 1))}))
    commits += [_commit("main", _texts(FILES[n : n + 2], "second")) for n in range(0, 76, 2)]
    commits.append(_commit("main", {"src/a.c": "It sorts first\n"}))
    commits.append(_commit("topic", _texts(FILES[5:], "topic", 9) | {"src/a.c": None}, "main"))
    commits.append(_commit("wide", _texts(SCATTERED, "wide", 9), "main"))
    commits.append(_commit("wide", {"last": "last\n"}))
    repository.git("fast-import", given=b"".join(commits))
    with GitHttp(served) as host:
        yield repository, host


# What these compare is known exactly. The others may be sent more of the types that they read.
COMPARISONS = [
    "git switch -q topic",
    "git checkout -q origin/wide~",
    "git commit -qm Mine --allow-empty; git pull -q --rebase origin topic",
    "git show origin/wide~",
    "git blame log.c",
]
OTHERS = [
    "git cherry-pick origin/wide~",
    "echo edit >>log.c; git checkout -- '*.c'",
    "git rm -q 'src/*.c'",
    "echo edit >>log.c; git stash -qk -- '*.c'; git stash pop -q",
    "git log -p -70",
    "git grep -c first origin/old -- '*.c'",
]


@pytest.mark.parametrize("command", COMPARISONS + OTHERS)
def test_it_takes_few_requests(clone, origin, product, command):
    repository, host = origin
    work = clone(f"{host.url}/repo.git", "--wait")
    requests, sent = len(host.requests), host.bytes_sent
    script = f"{command}; git status --porcelain; git rev-parse HEAD"
    output = work.sh(script)
    assert len(host.requests) - requests <= FEW
    assert host.bytes_sent - sent < (SOURCE_BYTES if command in COMPARISONS else VIDEO_BYTES)
    assert "Traceback" not in work.log()
    real = f"git clone -q {repository.path} real; cd real; {script}"
    options = {"cwd": product.home, "env": ENVIRONMENT, "text": True}
    assert output == subprocess.check_output(["sh", "-ec", real], **options)


def test_status_names_what_has_passed_the_monitor_by(clone, origin):
    _, host = origin
    work = clone(f"{host.url}/repo.git", "--wait")
    assert work.sh("git -c core.fsmonitor=false status -s") == ""
    first = work.status()["programs"][0]
    assert first["program"] == "git"
    assert first["bytes"] > VIDEO_BYTES
