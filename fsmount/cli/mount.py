"""`fsmount mount`."""

import logging
import os
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from setproctitle import setproctitle

from cas.errors import InputError
from cas.sources.spec import SourceSpec
from cas.util.text import printable
from fsmount.cli import options, slips
from fsmount.cli.exec_command import CommandWithExec, run_command
from fsmount.cli.options import HOST_PORT, PATH
from fsmount.cli.reporting import exit_status
from fsmount.daemon import background
from fsmount.imports import import_trio
from fsmount.mounts.preflight import hides_files, prepare_mount_point
from fsmount.notice import describe_work, stop_notice
from fsmount.plan.clones import default_place
from fsmount.plan.outputs import check_outputs
from fsmount.plan.settings import DEFAULT_MAX_INODES, MountPlan, parse_max_inodes
from fsmount.tuning import tune_process

log = logging.getLogger(__name__)


@click.command(cls=CommandWithExec)
@click.argument(
    "words", metavar="[SOURCE] MOUNTPOINT", nargs=-1, shell_complete=PATH.shell_complete
)
@click.option("--config", type=PATH, help="Mount the sources in this file, each as a directory.")
@options.with_options(options.OPTIONS)
@click.option("--lock", type=PATH, help="Record each revision here.  [default: beside --config]")
@click.option("--locked", is_flag=True, help="Mount exactly what the lock file records.")
@click.option("--writable", type=PATH, metavar="DIR", help="Allow edits, and keep them in DIR.")
@click.option(
    "--overlay",
    type=click.Choice(["kernel", "daemon"], case_sensitive=False),
    help="What lays the edits over the tree.  [default: kernel for root, if it can]",
)
@options.output_service_option
@click.option(
    "--verify",
    type=click.Choice(["first", "streaming"], case_sensitive=False),
    default="first",
    help="With streaming, serve a large blob as it arrives, before it is checked.",
)
@click.option("--record", type=PATH, metavar="FILE", help="Write which paths are used to FILE.")
@click.option("--profile", type=PATH, metavar="FILE", help="Fetch the paths in FILE ahead of use.")
@click.option("--no-prefetch", is_flag=True, help="Fetch only what is read, or a profile names.")
@click.option(
    "--max-inodes",
    type=options.Parsed("count", parse_max_inodes),
    default=DEFAULT_MAX_INODES,
    help=f"Keep about this many entries in memory.  [default: {DEFAULT_MAX_INODES}]",
)
@click.option("--metrics", type=HOST_PORT, help="Serve Prometheus metrics.")
@click.option("-f", "--foreground", is_flag=True, help="Stay in the foreground, logging to stderr.")
@click.option("--allow-other", is_flag=True, help="Let other users read the mount.")
@click.option("--noexec", is_flag=True, help="Let no file in the mount be run.")
@click.option(
    "--exec",
    "exec_command",
    metavar="COMMAND...",
    help="Run a command, then unmount and exit with its status. Must come last.",
)
def mount(words: tuple[str, ...], foreground: bool, command: Sequence[str], **given: Any) -> int:
    """Mount SOURCE on MOUNTPOINT, and return once it is usable.

    \b
    SOURCE is one of:
      URL, HOST:PATH or PATH         a git repository, archive, file or directory
      URI, with --remote             what a Remote Asset server fetches for it
      cas:HASH/SIZE, tree:HASH/SIZE  a Directory or Tree in the CAS of --remote
      outputs:                       Bazel's outputs, with --remote and --output-service
      keep:PDH[/dir], keep:UUID      an Arvados collection or project; keep: is all of them
      manifest:FILE                  a Keep manifest
      artifacts:LOCKFILE             a Fuchsia artifact lock
      cnb:REFERENCE                  a buildpacks asset cache

    Without SOURCE, the sources are those of --config, or of ~/.config/fsmount/config.toml.
    """
    return start(plan_of(words, given), foreground, command)


def start(plan: MountPlan, foreground: bool, command: Sequence[str]) -> int:
    # The arguments may hold headers and passwords, and any user can list them.
    setproctitle(printable(f"fsmount mount {plan.label} {plan.mount_point}"))
    real_path = prepare_mount_point(
        plan.mount_point, allow_other=plan.allow_other, may_be_absent=plan.is_behind_link
    )
    plan = replace(plan, mount_point=real_path)
    for path, what in (
        (plan.access.cache_dir, "the cache"),
        (plan.lock, "the lock file"),
        (plan.output_service, "the socket"),
    ):
        if path and Path(os.path.realpath(path)).is_relative_to(real_path):
            raise InputError(f"{what} is inside the mount point; choose another mount point")
    if hides_files(real_path, plan.source.local_path if plan.source else None):
        log.warning("%s is not empty; its files are hidden until you unmount", real_path)
    describe_work(lambda: f"opening {plan.label}")

    def remove_if_behind_link() -> None:
        if plan.is_behind_link:
            with suppress(OSError):
                real_path.rmdir()

    def serve(let_go: Callable[[], None] | None) -> None:
        remove_if_behind_link()  # A daemon that was killed has left it.
        tune_process()
        _connect_early(plan)
        import_trio()
        from fsmount.daemon.serve import Daemon

        try:
            Daemon(plan, let_go, partial(click.echo, err=bool(command))).run()
        finally:
            remove_if_behind_link()

    if foreground and not command:
        serve(None)
        return 0
    stop_notice()  # The daemon starts it again, as it does the waiting.
    pid = background.start(lambda let_go: exit_status(lambda: serve(let_go)))
    if not command:
        return 0
    status = None
    try:
        background.allow_interrupts()
        has_assets = plan.source and plan.source.scheme == "cnb"
        status = run_command(command, {"CNB_ASSETS": str(real_path)} if has_assets else {})
        return status
    finally:
        if plan.record:
            from fsmount.cli.daemon_requests import end_recording

            end_recording(real_path, has_failed=status != 0)
        os.kill(pid, signal.SIGTERM)
        os.waitpid(pid, 0)


def _connect_early(plan: MountPlan) -> None:
    """The handshakes then go on while the daemon is imported."""
    source = plan.source
    if source and source.remote and not plan.access.offline and source.text.lower() != "cas:":
        from cas.clients.reapi.connection import connect_early

        connect_early(source.remote)


def plan_of(words: tuple[str, ...], given: dict[str, Any]) -> MountPlan:
    if not 1 <= len(words) <= (1 if given["config"] else 2):
        raise click.UsageError("give SOURCE and MOUNTPOINT, or --config FILE and MOUNTPOINT")
    if "" in words:
        raise click.UsageError("SOURCE and MOUNTPOINT may not be empty")
    slips.check_mount_words(words, has_config=bool(given["config"]))
    source = options.take_source(words[0] if len(words) == 2 else "", given)
    config, lock = given["config"], given["lock"]
    if len(words) == 1:
        config = _apply_config(source, given)
        lock = lock or config.with_suffix(".lock")
    with options.as_wrong_usage():
        check_outputs(source, given["output_service"])
    if given["output_service"]:
        _apply_outputs(source, PATH(words[-1]), given)
    if given["noexec"] and given["writable"]:
        raise click.UsageError("--noexec does not go with --writable")
    if given["overlay"] and not given["writable"]:
        raise click.UsageError("--overlay needs --writable DIR")
    if given["locked"] and lock is None:
        raise click.UsageError("--locked needs --lock FILE, or a config with a lock beside it")
    return MountPlan(
        PATH(words[-1]),
        replace(
            options.take_access(given),
            serves_unverified=given["verify"] == "streaming",
            prefetches=not given["no_prefetch"],
        ),
        None if config else source,
        config,
        source.remote,
        source.max_staleness,
        lock,
        given["locked"],
        given["writable"],
        given["allow_other"],
        given["metrics"],
        given["noexec"],
        given["overlay"],
        profiles=(("", given["profile"]),) if given["profile"] else given.get("profiles", ()),
        record=given["record"],
        output_service=given["output_service"],
        max_inodes=given["max_inodes"],
    )


def _apply_outputs(source: SourceSpec, mount_point: Path, given: dict[str, Any]) -> None:
    if name := next(filter(given.get, ("noexec", "lock", "profile", "record")), None):
        raise click.UsageError(f"--{name} does not apply to outputs:")
    if given["overlay"] == "kernel":
        raise click.UsageError("--overlay kernel does not apply to outputs:")
    place = Path(os.path.realpath(mount_point))
    given["writable"] = given["writable"] or default_place("outputs", place.name, place, source)


def _apply_config(unnamed: SourceSpec, given: dict[str, Any]) -> Path:
    from fsmount.plan.config import default_config_path, load_config

    path: Path = given["config"] or default_config_path()
    if not given["config"] and not path.exists():
        raise click.UsageError(f"give SOURCE and MOUNTPOINT, or list your sources in {path}")
    if (
        unnamed.qualifiers
        or unnamed.mirrors
        or unnamed.digest_function
        or unnamed.max_age is not None
    ):
        raise click.UsageError(f"the options of a source belong beside it, in {path}")
    context = click.get_current_context()
    config = load_config(path, unnamed.remote)
    given["profiles"] = config.profiles
    for name, value in config.options.items():
        if context.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            given[name] = value
    return path
