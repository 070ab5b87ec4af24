"""The subcommands of `fsmount`. Each is imported only when it is used."""

from importlib import import_module

import click

# Each command has the same name in its module.
_MODULE_OF_COMMAND = {
    "mount": "mount",
    "unmount": "unmount",
    "clone": "clone",
    "clones": "clones",
    "status": "status",
    "trace": "trace",
    "add": "sources",
    "remove": "sources",
    "refresh": "sources",
    "reload": "reload",
    "restart": "restart",
    "diff": "diff",
    "outputs": "outputs",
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
    "store": "store",
    "doctor": "doctor",
    "artifacts": "artifacts",
    "cnb": "cnb",
    "keep": "keep",
}
_ALIASES = {"umount": "unmount"}
_ALL = _MODULE_OF_COMMAND | {"child": "starting", "resume": "resume"}  # These are ours to run.


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_OF_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        cmd_name = _ALIASES.get(cmd_name, cmd_name)
        module = _ALL.get(cmd_name)
        return getattr(import_module(f"fsmount.cli.{module}"), cmd_name) if module else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing and args[0] not in {*_ALL, *_ALIASES}:
            from fsmount.cli.slips import no_such_command

            ctx.fail(no_such_command(args[0], _MODULE_OF_COMMAND))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise click.Abort from None  # Or click would print a blank line, even to a file.


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="fsmount")
def fsmount() -> None:
    """Mount remote, content-addressed trees lazily."""
