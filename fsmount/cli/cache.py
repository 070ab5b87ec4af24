"""`fsmount cache info`, `verify` and `prune`."""

import json
import logging
from pathlib import Path

import click

from cas.cache import maintenance, pins
from cas.cache.directory import FORMAT
from cas.cache.store import Cache
from cas.errors import InputError
from cas.util.text import format_size, printable, quoted
from fsmount.cli.options import Parsed, cache_dir_option
from fsmount.cli.reporting import FAILED
from fsmount.progress import progress_bar
from fsmount.units import parse_size

log = logging.getLogger(__name__)


@click.group()
def cache() -> None:
    """Look after the cache. Mounts may be using it meanwhile."""


@cache.command()
@cache_dir_option
@click.option("--json", "as_json", is_flag=True, help="Print one object.")
def info(cache_dir: Path, as_json: bool) -> None:
    """Show its size and its pins."""
    store = Cache(cache_dir)
    found = pins.list_pins(store)
    used, pinned = store.disk_bytes(), store.rotation.pinned_bytes
    if as_json:
        report = {"cache_dir": str(cache_dir), "format": FORMAT, "cache_size": store.limit}
        listed = [{k: v for k, v in pin._asdict().items() if k != "folder"} for pin in found]
        click.echo(
            json.dumps(report | {"cache_used": used, "pinned": pinned, "pins": listed}, indent=2)
        )
        return
    sizes = f"{format_size(used)} of {format_size(store.limit)}, {format_size(pinned)} pinned"
    click.echo(printable(f"{cache_dir}: {sizes}"))
    for pin in found:
        what = f"{pin.source} {pin.path}".rstrip() + f" at {pin.revision}"
        state = "  (damaged: pin it again, or remove it)" if pin.damaged else ""
        click.echo(printable(f"  pin {pin.id}  {format_size(pin.bytes):>10}  {what}{state}"))


@cache.command()
@cache_dir_option
def verify(cache_dir: Path) -> int:
    """Check every record, and drop what is damaged. Fails if anything was."""
    store = Cache(cache_dir)
    with progress_bar(str(cache_dir), store.disk_bytes()) as advance:
        records, dropped = maintenance.verify(store, advance)
    click.echo(f"checked {records:,} records")
    if dropped:
        log.error("dropped %d damaged segments; they will be fetched again", dropped)
    damaged = [pin for pin in pins.list_pins(store) if pin.damaged]
    for pin in damaged:
        log.error("%s", pin.complaint)
    return FAILED if dropped or damaged else 0


@cache.command()
@cache_dir_option
@click.option("--keep", type=Parsed("size", parse_size), default="0", help="Leave up to so much.")
@click.option("--pin", "pin_ids", metavar="ID", multiple=True, help="Remove just this pin.")
def prune(cache_dir: Path, keep: int, pin_ids: tuple[str, ...]) -> None:
    """Remove what is not pinned, oldest first."""
    store = Cache(cache_dir)
    chosen = [pin for pin in pins.list_pins(store) if pin.id in pin_ids]
    if unknown := set(pin_ids) - {pin.id for pin in chosen}:
        raise InputError(f"there is no pin {quoted(min(unknown))}; see 'fsmount cache info'")
    for pin in chosen:
        pins.remove_pin(pin)
    freed = sum(pin.bytes for pin in chosen) if chosen else maintenance.prune(store, keep)
    click.echo(f"freed {format_size(freed)}")
