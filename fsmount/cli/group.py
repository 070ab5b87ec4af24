"""The subcommands of `fsmount`. Each is imported only when it is used."""

from importlib import import_module

import click

# Each command has the same name in its module.
_MODULE_OF_COMMAND = {
    "mount": "mount",
    "unmount": "unmount",
    "clone": "clone",
    "status": "status",
    "add": "sources",
    "remove": "sources",
    "refresh": "sources",
    "reload": "reload",
    "diff": "diff",
    "prefetch": "pins",
    "pin": "pins",
    "unpin": "pins",
    "cache": "cache",
    "install": "install",
    "completion": "completion",
    "ls": "browse",
    "cat": "browse",
    "get": "browse",
    "push": "push",
    "serve": "serve",
    "doctor": "doctor",
    "artifacts": "artifacts",
    "cnb": "cnb",
    "keep": "keep",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_OF_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        module = _MODULE_OF_COMMAND.get(cmd_name)
        return getattr(import_module(f"fsmount.cli.{module}"), cmd_name) if module else None


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="fsmount")
def fsmount() -> None:
    """Mount remote, content-addressed trees lazily."""
