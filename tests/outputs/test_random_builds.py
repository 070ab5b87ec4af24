"""One Bazel server with the service and one without, through the same builds and changes.

FSMOUNT_TEST_STEPS makes the random run longer, and FSMOUNT_TEST_SEED makes it another.
"""

import os
import random
import shutil
import signal
from contextlib import ExitStack, suppress

import pytest

from tests.support.bazel import BAZEL_GROUP, BazelServer
from tests.support.output_service import OutputsMount
from tests.support.product import Product
from tests.support.served import Served

STEPS = int(os.environ.get("FSMOUNT_TEST_STEPS", "60"))
SEED = int(os.environ.get("FSMOUNT_TEST_SEED", "1"))

pytestmark = [BAZEL_GROUP, pytest.mark.timeout(400 + 5 * STEPS)]

RULES = """
def _output(context):
    actions, given = context.actions, context.attr
    inputs = depset(transitive = [each.files for each in given.inputs]).to_list()
    if given.shape == "link":
        output = actions.declare_file(given.path)
        actions.symlink(output = output, target_file = inputs[0])
        return DefaultInfo(files = depset([output]))
    command = "(echo %s; find -L $@ /dev/null -type f | sort | xargs cat)" % given.text
    if given.shape == "directory":
        output = actions.declare_directory(given.path)
        command += " >$0/%s && mkdir $0/in && echo same >$0/in/file" % given.text
    else:
        output = actions.declare_file(given.path)
        command += " >$0"
    actions.run(
        inputs = inputs,
        outputs = [output],
        executable = "sh",
        arguments = ["-c", "false" if given.text == "fails" else command, output.path] +
                    [each.path for each in inputs],
        execution_requirements = {} if given.is_cached else {"no-cache": ""},
    )
    return DefaultInfo(files = depset([output]))

output = rule(_output, attrs = {
    "path": attr.string(),
    "shape": attr.string(),
    "text": attr.string(),
    "is_cached": attr.bool(),
    "inputs": attr.label_list(),
})
"""
# Each target's output and inputs. Some want the same place, and cannot be built together.
TARGETS = {
    "//:base": ("base", []),
    "//:debug": ("config.h", ["//:base"]),
    "//:release": ("config.h", ["//:base"]),
    "//:debugged": ("debugged", ["//:debug"]),
    "//:server": ("server", ["//:base"]),
    "//server:main": ("server/main", ["//:base"]),
    "//:released": ("released", ["//:release", "//server:main"]),
}
SETTINGS = "build --symlink_prefix=/ --spawn_strategy=local\ncommon --lockfile_mode=off\n"


def content_of(path):
    if path.is_dir():
        return {each.name: content_of(each) for each in path.iterdir()}
    return path.read_bytes()


class Pair(ExitStack):
    def fill(self, scratch):
        product = self.enter_context(Product(scratch / "home"))
        self.served = self.enter_context(Served(product))
        self.outputs = OutputsMount(product, self.served.remote)
        self.workspace = scratch / "workspace"
        (self.workspace / "server").mkdir(parents=True)
        (self.workspace / "MODULE.bazel").touch()
        (self.workspace / "rules.bzl").write_text(RULES)
        lines = SETTINGS + self.outputs.bazelrc.decode()
        self.ours = self.enter_context(BazelServer(scratch / "ours", self.workspace, lines))
        self.plain = self.enter_context(BazelServer(scratch / "plain", self.workspace, SETTINGS))

    def reset(self):
        self.targets = {
            label: {"shape": "file", "text": label.split(":")[1], "is_cached": True}
            for label in TARGETS
        }
        self.change("//:base")

    def change(self, label, **attributes):
        self.targets[label] |= attributes
        heading = 'load("//:rules.bzl", "output")\n'
        texts = dict.fromkeys(("", "server"), heading)
        for each, (path, inputs) in TARGETS.items():
            package, name = each[2:].split(":")
            given = {"name": name, "path": os.path.basename(path), "inputs": inputs}
            given |= self.targets[each] | {"visibility": ["//visibility:public"]}
            texts[package] += f"output({', '.join(f'{key}={given[key]!r}' for key in given)})\n"
        for package, text in texts.items():
            (self.workspace / package / "BUILD").write_text(text)

    def build(self, label):
        ours, plain = (each("build", label, check=False) for each in (self.ours, self.plain))
        assert ours.returncode == plain.returncode, ours.stderr
        assert ours.returncode == int(self._fails(label)), ours.stderr
        if ours.returncode == 0:
            path = TARGETS[label][0]
            assert content_of(self.ours.bin / path) == content_of(self.plain.bin / path)

    def _fails(self, label):
        target = self.targets[label]
        is_failing = target["text"] == "fails" and target["shape"] != "link"
        return is_failing or any(map(self._fails, TARGETS[label][1]))

    def restart(self, number=signal.SIGKILL):
        self.outputs.daemon.send(number)
        self.outputs.mount()

    def evict(self):
        self.served.kill()
        shutil.rmtree(self.served.store)
        self.served.start()


@pytest.fixture(scope="module")
def shared_pair(tmp_path_factory):
    with Pair() as pair:
        pair.fill(tmp_path_factory.mktemp("builds"))
        yield pair


@pytest.fixture
def pair(shared_pair):
    shared_pair.reset()
    yield shared_pair
    assert "Traceback" not in shared_pair.outputs.daemon.log()


@pytest.mark.parametrize("labels", [("//:debug", "//:release"), ("//:server", "//server:main")])
def test_targets_take_turns_at_one_place(pair, labels):
    first, second = labels
    for label in (first, second, first, second, second, second):  # Later ones are cache hits.
        pair.build(label)
    pair.build(first)
    pair.restart()
    pair.build(second)


def test_an_output_that_was_replaced_is_neither_fetched_nor_made_again(pair):
    for text in ("one", "two"):
        pair.change("//:base", text=text)
        pair.ours.build("//:released")
    before = pair.outputs.fetched()
    pair.change("//:base", text="one")
    assert pair.ours.build("//:released") == {"remote cache hit": 4}
    assert [pair.ours.build("//:released") for _ in range(2)] == [{}, {}]
    assert pair.outputs.fetched() == before


def _disturb(choices, path):
    """Changes an output as a user might."""
    aside = path.with_name(f"{path.name}.aside")
    way = choices.choice(["edit", "remove", "swap", "move", "move", "move"])
    with suppress(FileNotFoundError, NotADirectoryError):
        is_directory = path.is_dir() and not path.is_symlink()
        for each in (path, *path.rglob("*")) if not path.is_symlink() else ():
            each.chmod(0o755)
        if way == "edit" and not path.is_symlink():
            (path / "extra" if is_directory else path).write_text("edited")
        elif way == "move" and not os.path.lexists(aside):
            path.rename(aside)
        else:
            shutil.rmtree(path) if is_directory else path.unlink()
            if way == "move":
                aside.rename(path)
            elif way == "swap":
                path.touch() if is_directory else path.mkdir()


def test_random_builds_and_changes(pair):
    choices = random.Random(SEED)
    for _ in range(STEPS):
        label = choices.choice(list(TARGETS))
        [step] = choices.choices(
            ["build", "change", "disturb", "restart", "evict"], [10, 6, 4, 1, 0.5]
        )
        print(step, label)
        if step == "build":
            pair.build(label)
        elif step == "change":
            can_link = TARGETS[label][1] == ["//:base"]
            shapes = ["file"] if label == "//:base" else ["file", "directory"]
            pair.change(
                label,
                shape=choices.choice(shapes + ["link"] * can_link),
                text=choices.choices(["one", "two", "fails"], [8, 8, label != "//:base"])[0],
                is_cached=choices.random() < 0.7,
            )
        elif step == "disturb":
            for folder in pair.outputs.path.glob("*/*/bin"):
                _disturb(choices, folder / TARGETS[label][0])
        elif step == "restart":
            pair.restart(choices.choice([signal.SIGTERM, signal.SIGKILL]))
        else:
            pair.evict()
