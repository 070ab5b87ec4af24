"""What is left of a clone when its server is down, slow, moved or rewritten."""

import re

import pytest

from tests.clone.conftest import files
from tests.support import model
from tests.support.product import assert_unreadable


def test_a_file_that_the_server_has_lost_can_be_replaced_and_removed(clone, repository, url):
    names = "abcde"
    repository.commit(files(**{name: f"old {name}" for name in names}) | {b"l": model.Link(b"a")})
    work = clone(url, "--wait")
    repository.git("update-ref", "-d", "refs/heads/main")
    repository.commit(files(a="new a", b="new b") | {b"l": model.Link(b"b")})
    repository.git("gc", "--prune=now", "--quiet")
    assert_unreadable(work / "a")
    assert work.run("cp a ../copy").returncode == work.run("echo more >>a").returncode == 1
    work.sh("rm c; echo mine >d; echo mine >new; mv new e")
    assert work.sh("cat d e") == "mine\nmine\n"
    assert work.sh("git fetch -q; git reset -q --hard origin/main; ls; cat a l") == (
        "a\nb\nl\nnew anew b"
    )
    assert work.changes() == []


@pytest.mark.parametrize("outage", ["is_stalled", "is_down"])
def test_one_outage_is_waited_out_once(clone, repository, url, host, outage):
    repository.commit(files(**{f"f{number}": str(number) for number in range(12)}))
    work = clone(url, "--wait", "--timeout=2")
    setattr(host, outage, True)
    assert work.run("ls -l").stderr.count(b"Input/output error") == 12
    waits = list(map(float, re.findall(r"gave up after (\S+) s", work.log())))
    assert len(waits) == 12
    assert sum(waits) < 10
