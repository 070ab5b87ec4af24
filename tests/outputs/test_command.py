"""Mounting `outputs:` by itself and from a config, `status` and `outputs prune`."""

import os
import shutil
import signal
from pathlib import Path

import pytest

from tests.support.environment import is_running, wait_until
from tests.support.model import MIB, File, noise
from tests.support.output_service import Build, OutputsMount, Service
from tests.support.product import Mounted


def test_the_command_and_status_print_the_lines_for_bazel(product, server):
    outputs = OutputsMount(product, server.remote, "--header", "x-key=secret")
    lines = [
        f"build --remote_cache={server.remote}",
        f"build --experimental_remote_output_service=unix:{outputs.socket}",
        f"build --experimental_remote_output_service_output_path_prefix={outputs.path}",
        "# and build --remote_header=x-key=VALUE",
    ]
    assert outputs.bazelrc.decode().splitlines() == lines
    said = product.run("status", outputs.path).stdout.decode()
    assert all(f" {line}\n" in said for line in lines)
    assert "secret" not in said


def test_the_socket_is_its_owners_and_one_daemons(product, outputs):
    assert outputs.socket.stat().st_mode == 0o140600
    assert "is in use" in product.mount_fails(*outputs.arguments)
    outputs.start().end()
    outputs.daemon.unmount()
    assert not outputs.socket.exists()
    outputs.socket.write_text("mine")
    assert "is not a socket" in product.mount_fails(*outputs.arguments)
    assert outputs.socket.read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("outputs: --output-service unix:s", "needs --remote"),
        ("outputs: --remote unix:r", "needs --output-service"),
        ("outputs:x --remote unix:r --output-service unix:s", "nothing follows"),
        ("outputs: --remote unix:r --output-service grpc://localhost:1", "unix:PATH"),
        ("outputs: --remote unix:r --output-service unix:", "unix:PATH"),
        (f"outputs: --remote unix:r --output-service unix:/{'x' * 120}", "107 bytes"),
        ("outputs: --remote unix:r --output-service unix:/s --ref main", "does not apply"),
        ("outputs: --remote unix:r --output-service unix:/s --overlay kernel", "does not apply"),
        ("cas: --remote unix:r --output-service unix:/s", "goes with the source outputs:"),
    ],
)
def test_wrong_usage(product, words, cause):
    assert cause in product.mount_fails(*words.split(), status=2, cwd="/")


def test_other_commands(product, outputs, server):
    assert "can only be mounted" in product.fails("ls", "outputs:", "--remote", server.remote)
    assert "does not apply" in product.fails("diff", outputs.path)
    assert product.run("refresh", outputs.path).stdout == b""


def test_status_has_each_workspace_and_prune_removes_those_that_are_gone(
    product, outputs, cached, tmp_path
):
    for name in ("kept", "moved", "expunged"):
        (workspace := tmp_path / name).mkdir()
        (execroot := tmp_path / f"{name}-base/execroot/main").mkdir(parents=True)
        (tmp_path / f"{name}-base/DO_NOT_BUILD_HERE").write_text(str(workspace))
        build = outputs.start(name, output_path_aliases={f"{execroot}/bazel-out": "."})
        build.stage(cached({"a": b"12345", "d/b": b"123"}))
        (build / "local").write_bytes(noise(MIB))
        build.end()
    (tmp_path / "moved").rmdir()
    shutil.rmtree(tmp_path / "expunged-base")
    outputs.daemon.unmount()
    outputs.mount()
    kept = outputs.workspaces()["kept"]
    assert (kept["staged_files"], kept["staged_bytes"], kept["local_files"]) == (2, 8, 1)
    assert MIB <= kept["disk_bytes"] < 1.1 * MIB
    said = product.run("status", outputs.path).stdout.decode()
    assert f"{tmp_path}/kept: 1.0 MiB" in said
    assert f"{tmp_path}/moved (gone): 1.0 MiB" in said
    assert b"would free 2.0 MiB" in product.run("outputs", "prune", "-n", outputs.path).stdout
    assert len(os.listdir(outputs.path)) == 3
    assert b"freed 2.0 MiB" in product.run("outputs", "prune", outputs.path).stdout
    assert os.listdir(outputs.path) == list(outputs.workspaces()) == ["kept"]


def test_a_config_serves_inputs_and_outputs_from_one_cache(product, server):
    data, socket = noise(MIB), Path(product.environment["XDG_RUNTIME_DIR"], "bazel")
    product.run("cat", *server.publish({b"file": File(data)}), "file")
    (config := product.home / "config.toml").write_text(
        f'[sources]\nin = "urn:test:tree"\n'
        f'out = {{ source = "outputs:", output_service = "unix:{socket}" }}\n'
    )
    path = product.new_mount_point()
    said = product.run("mount", "--config", config, "--remote", server.remote, path).stdout.decode()
    mounted = product.adopt(Mounted(product, path))
    prefix = (mounted / "out").resolve()
    assert f"_output_path_prefix={prefix}\n" in said
    wait_until(lambda: not product.run("status", prefix, check=False).returncode, "the outputs")
    child = product.adopt(Mounted(product, prefix))
    assert (mounted / "in/file").read_bytes() == data
    Build(Service(socket), mounted / "out").stage({"copy": data})
    assert (mounted / "out/tree/copy").read_bytes() == data
    assert child.status()["bytes_fetched"] == 0
    assert "1.0 MiB in 1 staged" in product.run("status", path).stdout.decode()
    assert product.run("outputs", "prune", path).stdout == b"freed 0 B\n"

    child.send(signal.SIGKILL)
    wait_until(lambda: not product.run("status", prefix, check=False).returncode, "its return")
    child = product.adopt(Mounted(product, prefix))
    assert (mounted / "out/tree/copy").read_bytes() == data
    mounted.unmount()
    assert not is_running(child.pid)


def test_a_config_leads_nowhere_once_its_outputs_are_unmounted(product, server):
    socket = Path(product.environment["XDG_RUNTIME_DIR"], "bazel")
    (config := product.home / "config.toml").write_text(
        f'[sources.out]\nsource = "outputs:"\noutput_service = "unix:{socket}"\n'
    )
    mounted = product.mount("--config", config, "--remote", server.remote)
    wait_until(socket.exists, "the socket")
    product.adopt(Mounted(product, (mounted / "out").resolve())).unmount()
    with pytest.raises(FileNotFoundError):
        (mounted / "out/late").write_text("It would be hidden.")


def test_outputs_are_added_to_a_config_and_removed(product, server):
    (config := product.home / "config.toml").write_text("")
    mounted = product.mount("--config", config)
    socket = Path(product.environment["XDG_RUNTIME_DIR"], "bazel")
    words = "add", mounted.path, "out", "outputs:", "--remote", server.remote
    assert "output_service" in product.fails(*words)
    assert b"--remote_cache=" in product.run(*words, "--output-service", f"unix:{socket}").stdout
    wait_until(socket.exists, "the socket")
    Build(Service(socket), mounted / "out").end()
    product.run("remove", mounted.path, "out")
    assert (socket.exists(), os.listdir(mounted.path)) == (False, [])
