import os
import platform

import click

from benchmarks import (
    archives,
    artifacts,
    build,
    clone,
    edits,
    git,
    keep,
    laziness,
    million,
    remote_asset,
    server,
)
from benchmarks.measure import Table

SUITES = {
    "speed": remote_asset.speed,
    "large": remote_asset.large_file,
    "million": million.walks,
    "bounds": remote_asset.bounds,
    "build": build.kernel_object,
    "edits": edits.speed,
    "git": git.speed,
    "clone": clone.linux,
    "clone-small": clone.small,
    "laziness": laziness.everyday_tools,
    "archives": archives.speed,
    "tarball": archives.linux,
    "keep": keep.bounds,
    "server": server.speed,
    "server-crowd": server.crowd,
    "server-memory": server.memory,
    "artifacts": artifacts.update,
    "assets": artifacts.assets,
    "keep-scan": keep.scan,
    "keep-large": keep.large_file,
    "keep-million": keep.million,
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--rounds", default=5, show_default=True, help="Times are medians over these.")
def main(suites, rounds):
    """Run the named suites, or all of them, and print a Markdown table for each."""
    print(
        f"{os.cpu_count()} cores, Linux {platform.release()}, Python {platform.python_version()}\n"
    )
    for name in suites or SUITES:
        table = Table()
        SUITES[name](table, rounds)
        table.print()


main(prog_name="./dev bench")
