"""`man_pages.py FOLDER` writes a man page for each command, from its own help."""

import inspect
import re
import sys
from collections.abc import Iterable, Iterator
from importlib import import_module
from importlib.metadata import distribution
from pathlib import Path

import click

_PROJECT = distribution("fsmount")


def _escaped(text: str) -> str:
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq").replace("`", r"\(ga")
    text = re.sub(r"[^\0-\x7f]", lambda found: f"\\[u{ord(found[0]):04X}]", text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def _paragraphs(text: str) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text).partition("\f")[0].split("\n\n"):
        if paragraph.startswith("\b\n"):  # Click's mark of lines that are not to be wrapped.
            yield f".PP\n.nf\n{_escaped(paragraph[2:])}\n.fi"
        else:
            yield f".PP\n{_escaped(paragraph)}"


def _table(title: str, rows: Iterable[tuple[str, str]]) -> list[str]:
    items = [f".TP\n\\fB{_escaped(term)}\\fR\n{_escaped(text)}".rstrip() for term, text in rows]
    return [f".SH {title}", *items] if items else []


def _name(context: click.Context) -> str:
    above = f"{_name(context.parent)}-" if context.parent else ""
    return f"{above}{context.info_name}"


def _section(context: click.Context) -> int:
    return 8 if _name(context).startswith("mount.") else 1


def _subcommands(context: click.Context) -> Iterator[click.Context]:
    if isinstance(group := context.command, click.Group):
        for name in group.list_commands(context):
            if (command := group.get_command(context, name)) and not command.hidden:
                yield click.Context(command, context, name, **command.context_settings)


def _page(context: click.Context) -> str:
    command, name, below = context.command, _name(context), list(_subcommands(context))
    words = context.command_path if context.parent else name
    options = (each.get_help_record(context) for each in command.get_params(context))
    related = [each for each in (context.parent, *below) if each]
    references = [f"\\fB{_escaped(_name(each))}\\fR({_section(each)})," for each in related]
    lines = [
        f'.TH {_escaped(name.upper())} {_section(context)} "" "fsmount {_PROJECT.version}"',
        ".nh\n.ad l",
        f".SH NAME\n{_escaped(name)} \\- {_escaped(command.get_short_help_str(200))}",
        f".SH SYNOPSIS\n\\fB{_escaped(words)}\\fR",
        _escaped(" ".join(command.collect_usage_pieces(context))),
        ".SH DESCRIPTION",
        *_paragraphs(f"{inspect.cleandoc(command.help or '')}\n\n{command.epilog or ''}".strip()),
        *_table("OPTIONS", filter(None, options)),
        *_table(
            "COMMANDS",
            ((str(each.info_name), each.command.get_short_help_str(200)) for each in below),
        ),
        ".SH SEE ALSO",
        *references,
        r"\fI/usr/share/doc/fsmount/README.md\fR",
    ]
    return "\n".join(lines) + "\n"


def _write_pages(context: click.Context, folder: Path) -> None:
    (folder / f"{_name(context)}.{_section(context)}").write_text(_page(context))
    for each in _subcommands(context):
        _write_pages(each, folder)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for entry in _PROJECT.entry_points.select(group="console_scripts"):
        defined = vars(import_module(entry.module)).values()
        [command] = (
            each
            for each in defined
            if isinstance(each, click.Command) and each.callback.__module__ == entry.module
        )
        _write_pages(click.Context(command, None, entry.name, **command.context_settings), folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
