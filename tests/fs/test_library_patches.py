"""Each patch in docs/patches.md takes effect, does no harm, and has its upper bound."""

import re
import subprocess
import sys
import tomllib

from fsmount import imports
from tests.support.environment import ROOT
from tests.support.product import Mounted

_STAND_INS = """
import sys
from fsmount.imports import _SELDOM_USED, _LazyModule, defer_seldom_used

defer_seldom_used()
import cas.sources.reapi.source, fsmount.fs.operations

assert all(isinstance(sys.modules[name], _LazyModule) for name in _SELDOM_USED)
assert "importlib.metadata" not in sys.modules

import asyncio, grpc, importlib.metadata, ssl, trio
from google.protobuf.internal import python_message

assert asyncio.run(asyncio.sleep(0, "result")) == "result"
assert grpc.aio.insecure_channel and python_message.GeneratedProtocolMessageType
assert importlib.metadata.version("pyfuse3") != "unknown"
assert ssl.create_default_context().check_hostname and trio.SSLStream
"""

# The command, which leaves a file if pyfuse3 waits for a request through us.
_NOTING_BURSTS = """
import os
from fsmount.cli.main import main
from fsmount.fs.busy_polling import BusyPoller

note, wait_briefly = os.path.abspath("burst"), BusyPoller.wait_briefly
BusyPoller.wait_briefly = lambda *given: open(note, "w").close() or wait_briefly(*given)
main()
"""


def test_a_module_with_a_stand_in_is_imported_only_when_it_is_used():
    done = subprocess.run([sys.executable, "-c", _STAND_INS], capture_output=True, text=True)
    assert (done.returncode == 0) == imports._IS_KNOWN_PYTHON, done.stderr


def test_pyfuse3_takes_a_writers_requests_in_bursts(product):
    (product.home / "source").mkdir()
    path, options = product.new_mount_point(), ("--writable", "edits", "--overlay", "daemon")
    command = [sys.executable, "-c", _NOTING_BURSTS, "mount", "source", path, *options]
    subprocess.run(command, env=product.environment, cwd=product.home, check=True)
    product.adopt(Mounted(product, path))
    for number in range(100):
        (path / str(number)).write_text("content")
    assert (path / "99").read_text() == "content"
    assert (product.home / "burst").exists()


def test_each_patch_is_listed_and_its_bound_is_declared():
    page = (ROOT / "docs/patches.md").read_text()
    assert all(f"| `{name}` |" in page for name in imports._SELDOM_USED)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = re.findall(r"(?m)^([\w-]+)>=.*,<(.*)", "\n".join(project["dependencies"]))
    assert set(re.findall(r"\| (?!Python)(\w+) < ([\d.]+) \|", page)) == set(declared)
