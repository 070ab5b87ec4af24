"""Bazel with `bazel-out` on the mount, beside Bazel alone, with a full remote cache."""

from contextlib import ExitStack
from functools import partial

from benchmarks.measure import Table, find, fresh_product, in_turn, scratch, timed
from benchmarks.remote_asset import ROUND_TRIP
from tests.support.bazel import BazelServer
from tests.support.environment import LOOPBACK, anonymous_memory
from tests.support.fake_reapi.server import FakeReapi
from tests.support.output_service import OutputsMount
from tests.support.relay import Relay
from tests.support.served import Served

OUTPUTS, OUTPUT_BYTES, IN_A_DIRECTORY, STAGED = 5000, 200_000, 30_000, 100_000
BITS_PER_SECOND = 1e9

_FILES = {
    "MODULE.bazel": "",
    "BUILD": 'load(":rules.bzl", "many", "noise")\nnoise(name = "noise")\nmany(name = "many")',
    "rules.bzl": f"""
def _noise(context):
    files = [context.actions.declare_file("%d/%d" % (n // 100, n)) for n in range({OUTPUTS})]
    for file in files:
        arguments = ["if=/dev/urandom", "of=" + file.path, "bs={OUTPUT_BYTES}", "count=1"]
        context.actions.run(
            outputs = [file], executable = "/bin/dd", arguments = arguments + ["status=none"]
        )
    return DefaultInfo(files = depset(files))

def _many(context):
    folder = context.actions.declare_directory("many")
    command = "cd $0 && for n in $(seq {IN_A_DIRECTORY}); do echo $n >$n; done"
    context.actions.run(
        outputs = [folder], executable = "sh", arguments = ["-c", command, folder.path]
    )
    return DefaultInfo(files = depset([folder]))

noise = rule(_noise)
many = rule(_many)
""",
}
# With a job for each core, as is the default, everyone would only wait for round trips.
_SETTINGS = "build --jobs=64 --spawn_strategy=local --symlink_prefix=/\n"
_MODES = "--remote_download_all", "--remote_download_minimal"


def _clean_build(bazel) -> float:
    bazel("clean")
    counts = {}
    seconds = timed(lambda: counts.update(bazel.build("//:noise")))
    assert counts == {"remote cache hit": OUTPUTS}, counts
    return seconds


def _nothing_to_do(target, bazel) -> float:
    bazel.build(target)
    return min(timed(partial(bazel.build, target)) for _ in range(3))


def _with_only_the_directory(bazel) -> float:
    bazel("clean")
    return _nothing_to_do("//:many", bazel)


def builds(table: Table, rounds: int) -> None:
    with scratch() as folder, fresh_product() as product, ExitStack() as exits:
        (workspace := folder / "workspace").mkdir()
        for name, text in _FILES.items():
            (workspace / name).write_text(text)
        served = exits.enter_context(Served(product))
        relay = exits.enter_context(Relay(served.port, ROUND_TRIP, BITS_PER_SECOND))
        remote = f"grpc://{LOOPBACK}:{relay.port}"

        def start(name, bazelrc):
            server = BazelServer(folder / name, workspace, _SETTINGS + bazelrc, is_brief=False)
            return exits.enter_context(server)

        ours = start("ours", OutputsMount(product, remote).bazelrc.decode())
        peers = {mode: start(mode[2:], f"build --remote_cache={remote} {mode}") for mode in _MODES}
        peers[_MODES[0]].build("//:noise", "//:many", f"--remote_cache={served.remote}")
        # Each JVM compiles its hot code. The one that uploads is first, and finishes that first.
        for bazel in (*peers.values(), ours):
            _clean_build(bazel)
        for number in range(rounds):

            def of_peers(measure):
                return {mode: measure(bazel) for mode, bazel in peers.items()}

            for work, measure in (
                (f"a clean build of {OUTPUTS:,} cached outputs, 20 ms, 1 Gbit/s", _clean_build),
                ("a build with nothing to do", partial(_nothing_to_do, "//:noise")),
                (
                    f"the same, with {IN_A_DIRECTORY:,} files in a directory",
                    _with_only_the_directory,
                ),
            ):
                own, theirs = in_turn(number, partial(measure, ours), partial(of_peers, measure))
                for mode, seconds in theirs.items():
                    table.add(work, "s", own, f"Bazel with `{mode}`", seconds)


def memory(table: Table, _rounds: int) -> None:
    """Bazel looks at each output that it has staged, so the kernel holds them all too."""
    with FakeReapi() as server, fresh_product() as product:
        outputs = OutputsMount(product, server.remote)
        build = outputs.start()
        for start in range(0, STAGED, 1000):
            numbers = range(start, start + 1000)
            build.stage({f"k8-opt/bin/package{n // 20}/file{n}.o": b"%d" % n for n in numbers})
        assert find(build.path) > STAGED
        build.end()
        work = f"anonymous memory with {STAGED:,} staged outputs"
        table.add(work, "bytes", anonymous_memory(outputs.daemon.pid), "the target", 150e6)
