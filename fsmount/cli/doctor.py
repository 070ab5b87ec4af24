"""`fsmount doctor`."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import click

from cas.errors import CasError
from cas.util.text import printable
from fsmount.cli.options import PATH, cache_dir_option
from fsmount.cli.reporting import FAILED
from fsmount.cli.status_report import report_of
from fsmount.mounts import preflight
from fsmount.mounts.table import find_mount, unmounting_problem, visible_mounts

_TRIAL_SECONDS = 60
_UPDATEDB_CONF = Path("/etc/updatedb.conf")
_MOUNT_TYPE = "fuse.fsmount"


@click.command()
@click.argument("mountpoint", type=PATH, required=False)
@cache_dir_option
def doctor(mountpoint: Path | None, cache_dir: Path) -> int:
    """Check that this machine can mount, and say how to mend what is wrong.

    With MOUNTPOINT, also try to mount at that place.
    """
    from cas.cache.store import Cache
    from fsmount.plan.config import default_config_path, load_config

    checks: dict[str, Callable[[], str | None]] = {
        "FUSE device": preflight.device_problem,
        "mount helper": lambda: preflight.helper_problem() or unmounting_problem(),
        f"cache in {cache_dir}": partial(_problem_of, partial(Cache, cache_dir)),
        "trial mount, open-less": _trial_problem,
        "existing mounts": lambda: _dead_mount_problem() or _refused_config_problem(),
    }
    if mountpoint:
        checks[f"mount point {mountpoint}"] = partial(_place_problem, mountpoint)
    if (config := default_config_path()).exists():
        checks[f"config {config}"] = partial(_problem_of, partial(load_config, config))
    failures = 0
    for name, check in checks.items():
        problem = check()
        click.echo(printable(f"FAIL  {name}: {problem}" if problem else f"ok    {name}"))
        failures += problem is not None
    _report_programs()
    _report_updatedb()
    return FAILED if failures else 0


def _report_programs() -> None:
    """Lists the programs that some archives need. A missing one is no failure."""
    from cas.sources.archives.programs import BROTLI, BSDTAR, LZOP

    uses = {BSDTAR: "7z, iso, rpm, lz4 and other archives", LZOP: ".lzo", BROTLI: ".br"}
    for program, use in uses.items():
        if shutil.which(program.name):
            click.echo(f"ok    {program.name}, for {use}")
        else:
            click.echo(f"note  {program.name}, for {use}: install the package {program.package}")


def _report_updatedb() -> None:
    with suppress(OSError):
        pruned = re.findall(rb'(?m)^\s*PRUNEFS\s*=\s*"(.*?)"', _UPDATEDB_CONF.read_bytes())
        if _MOUNT_TYPE.encode() not in b" ".join(pruned).lower().split():
            click.echo(
                "note  updatedb lists all of root's mounts and of those with --allow-other: "
                f"add {_MOUNT_TYPE} to PRUNEFS in {_UPDATEDB_CONF}"
            )


def _problem_of(action: Callable[[], object]) -> str | None:
    try:
        action()
    except CasError as error:
        return str(error)
    return None


def _place_problem(path: Path) -> str | None:
    """Tries the place itself, unless that would hide files, and leaves it as it was."""
    if mount := find_mount(path):
        return "its daemon has gone; mount it again" if preflight.is_dead(mount) else None
    path = Path(os.path.realpath(path))
    if problem := preflight.outer_mount_problem(path):
        return problem
    try:
        with ExitStack() as undo:
            for each in reversed((path, *path.parents)):  # As `fsmount clone` would.
                if not each.exists():
                    each.mkdir()
                    undo.callback(each.rmdir)
            if preflight.hides_files(path, None):
                path = Path(tempfile.mkdtemp(prefix=".fsmount-doctor-", dir=path))
                undo.callback(path.rmdir)
            return _trial_problem(path)
    except OSError as error:
        return f"cannot make a directory there: {error.strerror}"


def _trial_problem(place: Path | None = None) -> str | None:
    if unmounting_problem():
        return "not tried, as it could not be unmounted"
    with tempfile.TemporaryDirectory(prefix="fsmount-doctor-") as scratch:
        source, mount_point, cache = (Path(scratch, name) for name in ("source", "mount", "cache"))
        source.mkdir()
        mount_point.mkdir()
        mount_point = place or mount_point
        (source / "file").write_text("content")
        command = [sys.executable, "-P", "-m", "fsmount", "mount", "--cache-dir", str(cache)]
        command += [str(source), str(mount_point), "--exec", "cat", str(mount_point / "file")]
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                timeout=_TRIAL_SECONDS,
                env={**os.environ, "XDG_STATE_HOME": scratch},
            )
        except subprocess.TimeoutExpired:
            return f"it did not finish within {_TRIAL_SECONDS} s"
    if done.stderr:  # An error, or the warning that the mount is not open-less.
        said = done.stderr.decode(errors="replace").splitlines()[-1]
        return said.removeprefix("fsmount: ").removesuffix("; try 'fsmount doctor'")
    return None if done.stdout == b"content" else "a file in it did not read back"


def _dead_mount_problem() -> str | None:
    dead = [str(mount.path) for mount in visible_mounts() if preflight.is_dead(mount)]
    return f"no daemon serves {', '.join(dead)}; run 'fsmount unmount' on it" if dead else None


def _refused_config_problem() -> str | None:
    for mount in visible_mounts():
        if cause := report_of(mount).get("config_error"):
            return f"{mount.path} has refused a change of its config: {cause}"
    return None
