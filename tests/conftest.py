import ctypes
import os
import signal
from contextlib import ExitStack

import pytest
from hypothesis import settings

import cas.clients.reapi.channel  # noqa: F401  It configures gRPC, so it has to import it first.
from tests.support.engine import clock, context, small_cache  # noqa: F401  They are fixtures.
from tests.support.environment import require
from tests.support.fake_reapi.server import FakeReapi
from tests.support.git import GitHttp, Repository
from tests.support.product import Product

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# A shell's `&` and nohup ignore these, and every program that a test starts would inherit that.
for number, usual in (signal.SIGINT, signal.default_int_handler), (signal.SIGHUP, signal.SIG_DFL):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, usual)


def pytest_configure(config):
    """Gives each parallel worker a mount namespace of its own, if it may have one.

    A sandbox that one test starts copies every mount, and would keep those of the other workers
    alive after they had been unmounted.
    """
    new_namespace, recursive_slave = 0x20000, ctypes.c_ulong(0x4000 | 0x80000)
    libc = ctypes.CDLL(None)
    if hasattr(config, "workerinput") and libc.unshare(new_namespace) == 0:
        libc.mount(None, b"/", None, recursive_slave, None)


@pytest.fixture
def stack():
    """`stack(x)` enters x until the test has ended."""
    with ExitStack() as exits:
        yield exits.enter_context


@pytest.fixture
def product(tmp_path):
    with Product(tmp_path / "home") as product:
        yield product


@pytest.fixture
def config(product):
    """Writes the default config file, and returns its path."""

    def write(text):
        path = product.home / ".config/fsmount/config.toml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write


@pytest.fixture(params=["read-only", "daemon", "kernel"])
def kind_options(request):
    """The options for each kind of mount in turn: read-only, and writable under either overlay."""
    require(request.param != "kernel" or os.geteuid() == 0, "root")
    overlay = "--writable", "edits", "--overlay", request.param
    return () if request.param == "read-only" else overlay


@pytest.fixture
def server(stack):
    return stack(FakeReapi())


@pytest.fixture
def served(tmp_path):
    return tmp_path / "served"


@pytest.fixture
def repository(served):
    return Repository(served / "repo.git")


@pytest.fixture
def host(stack, served):
    return stack(GitHttp(served))


@pytest.fixture
def url(host, repository):
    return f"{host.url}/repo.git"
