"""`fsmount install`."""

import logging
import os
import re
import stat
import sys
from importlib.resources import files
from pathlib import Path

import click
import platformdirs

from cas.errors import CasError
from cas.util.durable import write_whole
from cas.util.text import printable
from fsmount.cli.options import PATH
from fsmount.mounts.table import find_mount

log = logging.getLogger(__name__)

_PLACEHOLDER = "/usr/bin/env fsmount"
_MARK = "# Installed by 'fsmount install'. To change it, use 'systemctl edit'.\n"
_PACKAGE_HOME, _PACKAGED_PROGRAM = Path("/usr/lib/fsmount"), Path("/usr/bin/fsmount")
_MOUNT_UNIT = "fsmount.service"
_USER_MOUNT_POINT, _FORMER_USER_MOUNT_POINT = "mnt/fsmount", "fsmount"  # Below the home.
# By ProtectHome=, and by the PrivateTmp= that DynamicUser= implies.
_HIDDEN_FROM_SERVERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def _as_word(path: Path) -> str:
    """Quotes any text as one argument of a unit's command line."""
    plain = re.sub(r'[\\"]', r"\\\g<0>", str(path)).replace("%", "%%").replace("$", "$$")
    return '"' + re.sub(r"[\0-\x1f\x7f]", lambda found: f"\\x{ord(found[0]):02x}", plain) + '"'


@click.command()
@click.option("--system/--user", default=None, help="[default: --system for root, else --user]")
@click.option("--root", type=PATH, help="Install below this directory, as for a package.")
def install(system: bool | None, root: Path | None) -> None:
    """Install the systemd units, and with --system the helper for 'mount -t fsmount'.

    The Debian package has both already. With it, this only renews units that it installed before.
    """
    system = os.geteuid() == 0 if system is None else system
    is_packaged = Path(sys.prefix).parent == _PACKAGE_HOME
    program = _PACKAGED_PROGRAM if is_packaged else _own_program()
    own = Path("/etc/systemd/system") if system else platformdirs.user_config_path("systemd/user")
    folder = (root or Path("/")) / own.relative_to("/")
    shipped = files("fsmount") / "systemd" / ("system" if system else "user")
    units = {folder / unit.name: unit.read_text() for unit in shipped.iterdir()}

    if is_packaged and not root:
        units = {path: text for path, text in units.items() if _is_ours(path)}
        click.echo("The package has installed the units" + " and the mount helper" * system + ".")
    for path in units:
        if path.exists() and not _is_ours(path):
            raise CasError(f"{path} is not one that this command installed; move it away first")
    mount_point = "/mnt/fsmount" if system else f"~/{_USER_MOUNT_POINT}"
    if (unit := folder / _MOUNT_UNIT) in units and _keeps_former_mount_point(unit):
        units[unit] = units[unit].replace(_USER_MOUNT_POINT, _FORMER_USER_MOUNT_POINT)
        mount_point = f"~/{_FORMER_USER_MOUNT_POINT}"
    for path, text in sorted(units.items()):
        command = f"/usr/bin/env {_as_word(program)}"
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(path, os.fsencode(_MARK + text.replace(_PLACEHOLDER, command)), 0o644)
        click.echo(printable(str(path)))
    if system and not is_packaged:
        _link_helper(program, root or Path("/"))
        _warn_if_out_of_reach(program)

    systemctl = "systemctl" if system else "systemctl --user"
    click.echo(f"The unit mounts its config on {mount_point}. If there is none, it starts empty.")
    click.echo(f"Once it runs, 'fsmount add {mount_point} NAME URL' adds a source.")
    click.echo(f"Next: {systemctl} daemon-reload && {systemctl} enable --now fsmount")


def _own_program() -> Path:
    program = Path(sys.executable).with_name("fsmount")
    return program if program.exists() else Path(sys.argv[0]).absolute()


def _is_ours(unit: Path) -> bool:
    return unit.is_file() and unit.read_bytes().startswith(_MARK.encode())


def _keeps_former_mount_point(unit: Path) -> bool:
    """Whether a mount stays where it was, as it does unless it would hide files there."""
    if not unit.exists() or f" %h/{_FORMER_USER_MOUNT_POINT}\n".encode() not in unit.read_bytes():
        return False
    former = Path.home() / _FORMER_USER_MOUNT_POINT
    return bool(find_mount(former)) or not any(former.glob("*"))


def _link_helper(program: Path, root: Path) -> None:
    link = root / "sbin/mount.fsmount"
    link.parent.mkdir(parents=True, exist_ok=True)
    if link.is_symlink():
        link.unlink()
    link.symlink_to(program.with_name(link.name))
    click.echo(printable(str(link)))


def _warn_if_out_of_reach(program: Path) -> None:
    """The servers' units run as users of their own, who need the interpreter and the code too."""
    for path in (program, Path(sys.executable), Path(__file__)):
        for step in (*reversed(path.parents), *reversed(path.resolve().parents)):
            if str(step) in _HIDDEN_FROM_SERVERS or not step.stat().st_mode & stat.S_IXOTH:
                log.warning(
                    "fsmount-serve and fsmount-keep will not start, as their users cannot reach "
                    "%s through %s; install the Debian package, or use the system's Python and "
                    "'PIPX_HOME=/opt/pipx PIPX_BIN_DIR=/usr/local/bin pipx install'",
                    path,
                    step,
                )
                return
