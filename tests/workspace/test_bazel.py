"""Real Bazel, with a mount as its workspace and as a repository."""

import re
import subprocess
from pathlib import Path

import pytest

from tests.support import model
from tests.support.bazel import BAZEL_GROUP, current_bazel, system_bazel
from tests.support.casd import Casd
from tests.support.environment import ROOT
from tests.support.model import File, noise

BUILD = b"""
genrule(
    name = "joined",
    srcs = ["read.txt"] + glob(["data/*"]),
    outs = ["out.txt"],
    cmd = "cat $(location read.txt) > $@",
)
"""


def tree(text):
    data = {b"%02d" % number: File(noise(1_000_000, number)) for number in range(40)}
    tops = dict.fromkeys((b"WORKSPACE", b"MODULE.bazel"), File(b""))
    return tops | {b"BUILD": File(BUILD), b"read.txt": File(text), b"data": data}


@pytest.fixture
def bazel(product, request):
    """Builds with the lines that the manual gives, on one server that remembers what it saw."""
    program = request.param()
    [lines] = re.findall(r"(?s)```\n(startup .*?)```", (ROOT / "docs/bazel.md").read_text())
    if request.param is system_bazel:
        lines = "".join(lines.splitlines(keepends=True)[:2])
    (product.home / ".bazelrc").write_text(lines)
    command = [
        program,
        f"--output_base={product.home}/out",
        "--host_jvm_args=-XX:TieredStopAtLevel=1",
    ]
    places = []

    def run(workspace, *words):
        places[:] = [workspace]
        done = subprocess.run(
            [*command, *words],
            cwd=workspace,
            env=product.environment | {"USER": "test"},
            capture_output=True,
        )
        assert done.returncode == 0, done.stderr.decode()

    def build(workspace, target):
        run(workspace, "build", target)
        return next(
            Path(product.home / "out/execroot").glob("*/bazel-out/*/bin/**/out.txt")
        ).read_bytes()

    yield build
    for workspace in places:
        run(workspace, "shutdown")


@pytest.mark.parametrize(
    ("bazel", "as_repository"),
    [
        pytest.param(system_bazel, False, id="workspace"),
        pytest.param(system_bazel, True, id="repository"),
        pytest.param(current_bazel, False, id="modules", marks=BAZEL_GROUP),
    ],
    indirect=["bazel"],
)
def test_unread_inputs_are_not_fetched_and_changes_are_noticed(
    product, stack, bazel, as_repository
):
    casd = stack(Casd(product.home / "casd"))
    source, mount_point = ("urn:test:tree", "--remote", casd.remote), product.new_mount_point()

    def publish(text):
        casd.push(model.write(tree(text), product.home / text.decode()), "urn:test:tree")

    workspace, target = mount_point, "//:joined"
    if as_repository:
        rule = f'local_repository(name = "mounted", path = "{mount_point}")'
        workspace = model.write({b"WORKSPACE": File(rule.encode())}, product.home / "workspace")
        target = "@mounted//:joined"
    publish(b"one")
    mounted = product.mount(*source, at=mount_point)
    assert bazel(workspace, target) == b"one"
    assert mounted.status()["bytes_fetched"] < 400_000

    publish(b"two")
    product.run("refresh", mount_point)
    assert bazel(workspace, target) == b"two"
    assert mounted.status()["bytes_fetched"] < 400_000

    publish(b"six")
    product.run("unmount", "--lazy", mount_point)
    product.mount(*source, at=mount_point)
    assert bazel(workspace, target) == b"six"
