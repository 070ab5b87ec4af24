"""`fsmount ls`, `cat` and `get`: the same trees without FUSE."""

import os
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cas.sources.spec import SourceSpec
from cas.util.text import format_size
from fsmount.cli.options import PATH, source_options
from fsmount.notice import describe_work
from fsmount.plan.settings import Access

if TYPE_CHECKING:
    from fsmount.view.view import View


def _with_view(
    source: SourceSpec, access: Access, action: Callable[["View"], Awaitable[None]]
) -> None:
    import trio

    from cas.sources.resolver import SourceResolver
    from fsmount.access import open_access
    from fsmount.view.view import View

    async def run() -> None:
        async with open_access(access) as context:

            def describe() -> str:
                count = context.statistics.bytes_fetched
                return f"{format_size(count)} read from {source}" if count else f"opening {source}"

            describe_work(describe)
            revision = await SourceResolver(source, context).resolve()
            await action(View(revision.root, context))

    trio.run(run)


@click.command()
@source_options
@click.argument("path", default="")
@click.option("-l", "--long", is_flag=True, help="Show modes, sizes and the targets of links.")
@click.option("-R", "--recursive", is_flag=True, help="Show everything below, as paths.")
def ls(source: SourceSpec, access: Access, path: str, long: bool, recursive: bool) -> None:
    """List PATH in SOURCE, without mounting."""
    from fsmount.cli.listing import print_listing

    _with_view(source, access, lambda view: print_listing(view, path, long, recursive))


@click.command()
@source_options
@click.argument("path", default="")
def cat(source: SourceSpec, access: Access, path: str) -> None:
    """Write the file PATH in SOURCE to standard output, without mounting."""
    from fsmount.view.export import write_file

    _with_view(source, access, lambda view: write_file(view, path, sys.stdout.buffer))


@click.command()
@source_options
@click.argument("path", default="")
@click.option("-o", "--output", type=PATH, help="The copy's path.  [default: its name, here]")
def get(source: SourceSpec, access: Access, path: str, output: Path | None) -> None:
    """Copy PATH in SOURCE, or all of SOURCE, to the local disk. Nothing is overwritten."""
    from fsmount.view.export import copy_out

    name = os.path.basename(os.path.normpath(path))
    if output is None and name in ("", ".", ".."):
        raise click.UsageError("say where the copy should go, with --output")
    _with_view(source, access, lambda view: copy_out(view, path, output or Path(name)))
