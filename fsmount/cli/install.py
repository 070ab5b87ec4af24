"""`fsmount install`."""

import os
import re
import sys
from importlib.resources import files
from pathlib import Path

import click
import platformdirs

from cas.errors import CasError
from cas.util.durable import write_whole
from cas.util.text import printable
from fsmount.cli.options import PATH

_PLACEHOLDER = "/usr/bin/env fsmount"
_MARK = "# Installed by 'fsmount install'. To change it, use 'systemctl edit'.\n"


def _as_word(path: Path) -> str:
    """One argument of a unit's command line, whatever is in it."""
    plain = re.sub(r'[\\"]', r"\\\g<0>", str(path)).replace("%", "%%").replace("$", "$$")
    return '"' + re.sub(r"[\0-\x1f\x7f]", lambda found: f"\\x{ord(found[0]):02x}", plain) + '"'


@click.command()
@click.option("--system/--user", default=None, help="[default: --system for root, else --user]")
@click.option("--root", type=PATH, help="Install below this directory, as for a package.")
def install(system: bool | None, root: Path | None) -> None:
    """Install the systemd units, and with --system the helper for 'mount -t fsmount'."""
    system = os.geteuid() == 0 if system is None else system
    program = Path(sys.executable).with_name("fsmount")
    program = program if program.exists() else Path(sys.argv[0]).absolute()
    folder = (
        Path("/etc/systemd/system") if system else platformdirs.user_config_path("systemd/user")
    )

    def placed(path: Path) -> Path:
        path = (root or Path("/")) / path.relative_to("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    units = {
        placed(folder / unit.name): unit.read_text()
        for unit in (files("fsmount") / "systemd" / ("system" if system else "user")).iterdir()
    }
    for path in units:
        if path.exists() and not path.read_bytes().startswith(_MARK.encode()):
            raise CasError(f"{path} is not one that this command installed; move it away first")
    for path, text in sorted(units.items()):
        command = f"/usr/bin/env {_as_word(program)}"
        write_whole(path, os.fsencode(_MARK + text.replace(_PLACEHOLDER, command)), 0o644)
        click.echo(printable(str(path)))
    if system:
        link = placed(Path("/sbin/mount.fsmount"))
        if link.is_symlink():
            link.unlink()
        link.symlink_to(program.with_name(link.name))
        click.echo(printable(str(link)))
    systemctl = "systemctl" if system else "systemctl --user"
    click.echo(f"Next: {systemctl} daemon-reload && {systemctl} enable --now fsmount")
