"""The real Bazel, with `fsmount serve` as its remote cache."""

import os
import re
import shutil
import signal
from contextlib import ExitStack

import pytest

from tests.support import model
from tests.support.bazel import BAZEL_GROUP, BazelServer
from tests.support.environment import LOOPBACK, ROOT
from tests.support.model import File, noise
from tests.support.output_service import OutputsMount
from tests.support.product import Product
from tests.support.relay import Relay
from tests.support.served import Served

pytestmark = [BAZEL_GROUP, pytest.mark.timeout(400)]

# Bazel's own rules for scripts need repositories from the network.
RULES = b"""
def _script(context):
    script = context.actions.declare_file(context.label.name)
    context.actions.write(script, "#!/bin/sh\\n" + context.attr.text, is_executable = True)
    return DefaultInfo(executable = script, runfiles = context.runfiles(context.files.data))

def _tree(context):
    tree = context.actions.declare_directory(context.label.name)
    command = "cd $0 && mkdir inner && echo one >a && echo two >inner/b"
    context.actions.run(outputs = [tree], executable = "sh", arguments = ["-c", command, tree.path])
    return DefaultInfo(files = depset([tree]))

def _link(context):
    link = context.actions.declare_file(context.label.name)
    context.actions.symlink(output = link, target_file = context.file.to)
    return DefaultInfo(files = depset([link]))

_ATTRIBUTES = {"text": attr.string(), "data": attr.label_list(allow_files = True)}
script = rule(_script, attrs = _ATTRIBUTES, executable = True)
script_test = rule(_script, attrs = _ATTRIBUTES, test = True)
tree = rule(_tree)
link = rule(_link, attrs = {"to": attr.label(allow_single_file = True)})
"""
BUILD = b"""
load(":rules.bzl", "link", "script", "script_test", "tree")

[
    genrule(name = "copy" + name[5:], srcs = [name], outs = [name[5:]], cmd = "cp $< $@")
    for name in glob(["data/*"])
]
filegroup(name = "copies", srcs = [name[5:] for name in glob(["data/*"])])

tree(name = "folder")
link(name = "pointer", to = "00")
genrule(name = "kept_local", outs = ["local"], cmd = "echo local >$@", tags = ["no-cache"])
genrule(
    name = "joining",
    srcs = ["00", "01", "folder", "local", "pointer"],
    outs = ["joined"],
    cmd = "find -L $(SRCS) -type f | sort | xargs cat >$@",
    tags = ["no-cache"],
)
script(name = "size", text = "cat 02 folder/inner/b | wc -c", data = ["02", "folder"])
script_test(name = "check", text = "cmp 03 data/03 && echo same", data = ["03", "data/03"])
"""
DATA = {f"{number:02}": noise(1_000_000, number) for number in range(50)}
WORKSPACE = {b"MODULE.bazel": File(b""), b"BUILD": File(BUILD), b"rules.bzl": File(RULES)}
WORKSPACE[b"data"] = {name.encode(): File(data) for name, data in DATA.items()}
JOINED = DATA["00"] + DATA["01"] + b"one\ntwo\nlocal\n" + DATA["00"]
HIT = "remote cache hit"


class Setup(ExitStack):
    """A server with a full cache, behind a relay that counts, and one Bazel server."""

    def fill(self, scratch):
        self.product = self.enter_context(Product(scratch / "home"))
        self.served = self.enter_context(Served(self.product))
        self.relay = self.enter_context(Relay(self.served.port))
        self.remote = f"grpc://{LOOPBACK}:{self.relay.port}"
        self.outputs = OutputsMount(self.product, self.remote)
        workspace = model.write(WORKSPACE, scratch / "workspace")
        bazelrc = self.outputs.bazelrc.decode()
        self.bazel = self.enter_context(BazelServer(scratch / "bazel", workspace, bazelrc))

    def clean(self):
        """Leaves the remote cache full, and nothing else."""
        self.bazel.build("//:copies", "//:joined")
        self.bazel("clean")
        self.outputs.daemon.unmount()
        shutil.rmtree(self.product.cache, ignore_errors=True)
        self.outputs.mount()

    def build_rightly(self, *options):
        counts = self.bazel.build("//:joined", *options)
        assert (self.bazel.bin / "joined").read_bytes() == JOINED
        assert (self.bazel.bin / "00").read_bytes() == DATA["00"]
        assert (self.bazel.bin / "pointer").read_bytes() == DATA["00"]
        assert sorted(os.listdir(self.bazel.bin / "folder")) == ["a", "inner"]
        return counts


@pytest.fixture(scope="module")
def shared_setup(tmp_path_factory):
    with Setup() as setup:
        setup.fill(tmp_path_factory.mktemp("bazel"))
        yield setup


@pytest.fixture
def setup(shared_setup):
    shared_setup.clean()
    process = shared_setup.bazel.output_base / "server/server.pid.txt"
    before = process.read_text()
    yield shared_setup
    assert process.read_text() == before, "Bazel's server has crashed"
    assert "Traceback" not in shared_setup.outputs.daemon.log()


def test_cached_outputs_are_there_without_being_moved(setup):
    bazel, before = setup.bazel, setup.relay.bytes_received
    assert bazel.build("//:copies") == {HIT: 50}
    assert setup.relay.bytes_received - before < 0.05 * 50_000_000
    assert setup.outputs.fetched() == 0
    assert bazel.build("//:copies") == {}
    assert {name: (bazel.workspace / "bazel-bin" / name).read_bytes() for name in DATA} == DATA
    [tree] = setup.outputs.workspaces().values()
    assert (tree["workspace"], tree["staged_files"]) == (str(bazel.workspace), 50)
    bazel("clean")
    assert os.listdir(setup.outputs.path) == []


def test_run_and_test(setup):
    assert setup.bazel("run", "//:size").stdout.strip() == "1000004"
    assert "PASSED" in setup.bazel("test", "//:check").stdout
    setup.bazel("clean")
    assert "(cached) PASSED" in setup.bazel("test", "//:check").stdout
    assert "same" in (setup.bazel.workspace / "bazel-testlogs/check/test.log").read_text()


def _edit(path):
    path.chmod(0o755)
    with open(path, "r+b") as file:
        file.write(b"edit")


def _replace(path, make):
    path.unlink()
    make(path)


@pytest.mark.parametrize("strategy", ["sandboxed", "local"])
def test_a_changed_output_is_made_again(setup, strategy):
    option = f"--spawn_strategy={strategy}"
    setup.build_rightly(option)
    folder = setup.bazel.bin
    for change in (
        lambda: [_edit(folder / name) for name in ("00", "joined", "folder/a")],
        lambda: [(folder / name).unlink() for name in ("00", "joined", "pointer")],
        lambda: (folder / "01").rename(folder / "00"),
        lambda: _replace(folder / "pointer", lambda path: path.symlink_to("01")),
        lambda: _replace(folder / "00", lambda path: path.symlink_to("01")),
        lambda: ((folder / "folder").chmod(0o755), (folder / "folder/extra").touch()),
    ):
        change()
        setup.build_rightly(option)
    assert setup.build_rightly(option) == {}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_restart_of_the_daemon_costs_no_action(setup, number):
    setup.build_rightly()
    setup.outputs.daemon.send(number)
    setup.outputs.mount()
    assert (setup.bazel.bin / "joined").read_bytes() == JOINED
    assert setup.build_rightly() == {}


def test_evicted_outputs_are_built_again(setup):
    assert setup.bazel.build("//:00", "//:01", "//:folder") == {HIT: 3}
    setup.served.kill()
    shutil.rmtree(setup.served.store)
    setup.served.start()
    assert setup.bazel.build("//:00", "//:01", "//:folder", "--spawn_strategy=local") == {
        "local": 3
    }
    setup.build_rightly()


def test_builds_with_and_without_the_service_take_turns(setup):
    source, without = setup.bazel.workspace / "data/00", "--experimental_remote_output_service="
    setup.build_rightly()
    try:
        source.write_bytes(b"other")
        setup.bazel.build("//:joined", without)
        assert (setup.bazel.bin / "00").read_bytes() == b"other"
        setup.bazel.build("//:joined")
        assert (setup.bazel.bin / "00").read_bytes() == b"other"
    finally:
        source.write_bytes(DATA["00"])
    setup.build_rightly()


def lines_for_a_read_only_workspace():
    return re.findall(r"(?s)```\n(startup .*?)```", (ROOT / "docs/bazel.md").read_text())[0]


def test_a_lazy_workspace_fetches_only_bazels_own_files(setup, stack, tmp_path):
    setup.served.push(model.write(WORKSPACE, tmp_path / "pushed"), "urn:test:workspace")
    inputs = setup.product.mount("urn:test:workspace", "--remote", setup.remote)
    lines = lines_for_a_read_only_workspace() + setup.outputs.bazelrc.decode()
    bazel = stack(BazelServer(tmp_path, inputs.path, lines))
    done = bazel("query", "//:copies")
    assert (done.stdout, "Read-only" in done.stderr) == ("//:copies\n", False)
    assert bazel.build("//:copies", "//:folder") == {HIT: 51}
    assert inputs.status()["bytes_fetched"] < len(BUILD + RULES) + 10_000  # With the listings.
    assert setup.outputs.fetched() == 0
    assert (bazel.bin / "49").read_bytes() == DATA["49"]
    bazel("clean")
