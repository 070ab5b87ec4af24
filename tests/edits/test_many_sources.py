"""What `state.json` costs, and how soon it is written, when a config has many sources."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support.product import Mounted, Product

# The command, with a line in $WORK for each source that is examined and each text that is encoded.
_COUNTING = """
import json, os
from fsmount.cli.main import main
from fsmount.edits.base import Base

work, dumps, moved_sources = open(os.environ["WORK"], "a", 1), json.dumps, Base.moved_sources

def counted_dumps(*arguments, **options):
    print(len(text := dumps(*arguments, **options)), file=work)
    return text

def counted_moved_sources(self, among=()):
    print(100 * len(among or self._workspace.sources), file=work)
    return moved_sources(self, among)

json.dumps, Base.moved_sources = counted_dumps, counted_moved_sources
main()
"""


def options_for(product, count):
    (product.home / "source").mkdir()
    (product.home / "source/file").write_text("content")
    lines = "".join(f'n{number:03} = "source"\n' for number in range(count))
    (product.home / "config.toml").write_text(f"[sources]\n{lines}")
    return "--config", "config.toml", "--writable", "edits", "--overlay", "daemon"


def recorded(product):
    return sorted(json.loads((product.home / "edits/state.json").read_text())["sources"])


def work_of_first_use(home, count):
    with Product(home) as product:
        path, work = product.new_mount_point(), home / "work"
        command = [sys.executable, "-c", _COUNTING, "mount", *options_for(product, count), path]
        subprocess.run(command, env=product.environment | {"WORK": work}, cwd=home, check=True)
        product.adopt(Mounted(product, path))
        start, names = len(work.read_text()), sorted(os.listdir(path))
        for name in names:
            assert os.listdir(path / name) == ["file"]
        assert recorded(product) == names
        return sum(map(int, work.read_text()[start:].split()))


def test_first_use_costs_each_source_the_same(tmp_path):
    few, many = work_of_first_use(tmp_path / "a", 5), work_of_first_use(tmp_path / "b", 50)
    assert 0 < many <= 11 * few


@pytest.mark.parametrize("more", [[], ["--offline"]])
def test_a_source_is_recorded_before_it_can_be_edited(product, more):
    mounted = product.mount(*options_for(product, 3), *more)
    (mounted / "n001/file").write_text("mine")
    mounted.send(signal.SIGKILL)
    assert recorded(product) == ["n001"]
