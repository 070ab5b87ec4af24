"""Remedies for what people type in place of a command, an option or an argument."""

import logging
import os
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import click

from cas.errors import InputError
from cas.sources.registry import BY_SCHEME
from cas.sources.spec import SourceSpec
from cas.util.text import quoted, read_saved_text, redacted
from cas.util.urls import scheme_of
from fsmount.plan.places import descriptor_in

log = logging.getLogger(__name__)

# What is meant, and what git, mount(8), curl and their like call it.
_COMMANDS = {
    "unmount": "eject detach stop",
    "status": "list mounts ps info",
    "remove": "rm delete",
    "refresh": "pull update sync",
    "clone": "checkout",
    "get": "cp copy download extract fetch",
    "cache prune": "gc clean prune",
    "--help": "help man",
    "--version": "version",
}
_OPTIONS = {
    "--ref REF": "-b --branch --tag --commit --rev --revision",
    "-q directory=PATH": "-d --directory --dir --subdir --subdirectory --path --sparse",
    "-q checksum.sri=sha256-BASE64": "--checksum --sha256 --sri --integrity --hash",
    "-q unpack=true": "--unpack --extract",
    "-q http_header:Authorization=VALUE": "-H --token --auth --user --username --password",
    "--writable DIR": "-w --rw --write --read-write --writeable --upper --upperdir",
    "--config FILE": "-c --file --sources",
    "--output PATH": "-O --out --dest --destination --to",
    "--remote ADDRESS": "--server --remote_cache --remote-cache",
    "--lazy": "-l -f --force",
    "--recursive": "-r",
}
_DEFAULTS = {
    "it is read-only already": "--ro --read-only --readonly",
    "submodules are included already": "--recursive --recurse-submodules",
    "only 'fsmount clone' has a history": "--depth --single-branch",
    "give each option by itself, as in --allow-other": "-o --options",
}
_SOURCES_TABLE = re.compile(rb"""(?im)^[ \t]*(\[[ \t]*)?["']?sources["']?[ \t]*([].]|=[ \t]*\{)""")
_MAX_CONFIG_BYTES = 1 << 20


def _meant(table: dict[str, str], word: str) -> str | None:
    return next((meant for meant, words in table.items() if word in words.split()), None)


def no_such_command(word: str, commands: Collection[str]) -> str:
    from cas.util.documents import suggestion

    if is_address(word) or "/" in word:
        return "the command was left out, as in 'fsmount mount SOURCE MOUNTPOINT'"
    meant = _meant(_COMMANDS, word.lower())
    remedy = f"use 'fsmount {meant}'" if meant else suggestion(word, commands, "mount is the usual")
    return f"No such command {quoted(word)}; {remedy}"


def no_such_option(error: click.NoSuchOption) -> str:
    word, command = error.option_name, error.ctx and error.ctx.command
    flags = {flag for each in command.params for flag in each.opts} if command else set()
    meant = _meant(_OPTIONS, word)
    if command and command.name == "clone" and "directory=" in (meant or ""):
        remedy = "a clone is of a whole repository, but 'fsmount mount' takes -q directory=PATH"
    elif meant and meant.split()[0] in flags:
        remedy = f"use {meant}"
    elif not ("--writable" in flags and (remedy := _meant(_DEFAULTS, word) or "")):
        return error.format_message()
    return f"No such option {quoted(word)}; {remedy}"


def missing_argument(error: click.MissingParameter, context: click.Context) -> str:
    """Lists all the arguments, as click names the last, which may not be the missing one."""
    arguments = [each for each in context.command.params if isinstance(each, click.Argument)]
    message = error.format_message()
    if error.param not in arguments[1:]:
        return message
    return f"{message.rstrip('.')}; give {' '.join(e.make_metavar(context) for e in arguments)}"


def is_address(word: str) -> bool:
    """Whether it is plainly a source, and no path on this machine."""
    has_scheme = scheme_of(word) or SourceSpec(word).scheme in BY_SCHEME
    return bool(has_scheme or re.match(r"[^/:@]+@[^/:]+:", word)) and not os.path.lexists(word)


def check_order(source: str, after: str, what: str) -> None:
    """Refuses a source that has changed places with `after`, the argument called `what`."""
    if is_address(after) and not is_address(source):
        raise click.UsageError(f"the source and the {what} are in the wrong order")


def check_mount_words(words: tuple[str, ...], *, has_config: bool) -> None:
    if "" in words:
        raise click.UsageError("SOURCE and MOUNTPOINT may not be empty")
    *sources, last = words
    if descriptor_in(Path(last)) is not None:
        return
    is_source = is_address(last) or os.path.isfile(os.path.expanduser(last))
    if is_source and not sources:
        remedy = "add the source to the config" if has_config else "name a directory after it"
        shown = quoted(redacted(last))
        raise click.UsageError(f"the mount point was left out: {shown} is a source; {remedy}")
    if sources and is_address(last):
        check_order(sources[0], last, "mount point")
        raise click.UsageError("both are sources; give one and a MOUNTPOINT, or use --config")
    if is_source and os.path.isdir(sources[0]) and not _has_entries(sources[0]):
        raise click.UsageError("the source and the mount point are in the wrong order")


def _has_entries(directory: str) -> bool:
    with suppress(OSError), os.scandir(directory) as entries:
        return any(entries)
    return True


def mention_options_of_a_remote(settings: Collection[str]) -> None:
    """Only warns, as released versions have taken these without one."""
    for name in ("digest_function", "fetch_timeout"):
        if name in settings:
            log.warning("--%s has no effect without --remote", name.replace("_", "-"))


def mention_config(source: SourceSpec) -> None:
    """Warns of a source that looks like a config. It is still shown as a file."""
    path: Path | None = source.local_path
    if path is None or source.scheme in BY_SCHEME or not os.path.isfile(path):
        return
    with suppress(InputError):
        text = read_saved_text(path, _MAX_CONFIG_BYTES)
        if b"\0" not in text and _SOURCES_TABLE.search(text):
            log.warning(
                "%s is taken for a plain file; for the sources in it, use "
                "'fsmount mount --config FILE MOUNTPOINT'",
                path,
            )
