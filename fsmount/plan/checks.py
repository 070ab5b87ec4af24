"""Refuses what a kind of mount cannot do, by the same rules on the command line and in a config."""

from collections.abc import Mapping

from cas.clients.reapi.qualifiers import DIRECTORY
from cas.errors import InputError
from cas.sources.registry import BY_SCHEME
from cas.sources.spec import SourceSpec
from fsmount.plan.kinds import CLONE, KINDS, OUTPUTS
from fsmount.plan.settings import ALL_SETTINGS


class OptionError(InputError):
    """The options do not go together, which on the command line is wrong usage."""


def is_outputs(source: SourceSpec) -> bool:
    return source.scheme == "outputs"


def check_settings(kind: str, given: Mapping[str, object], *, in_config: bool = False) -> None:
    def spelled(name: str) -> str:
        return name if in_config else ALL_SETTINGS[name].flag

    if (kind == OUTPUTS) != ("output_service" in given):
        service = spelled("output_service")
        if kind != OUTPUTS:
            raise OptionError(f"{service} goes with the source outputs:")
        socket = '= "unix:SOCKET"' if in_config else "unix:SOCKET"
        raise OptionError(f"outputs: needs {service} {socket}, for Bazel to call")
    for name, value in given.items():
        if kind not in ALL_SETTINGS[name].kinds and value != ALL_SETTINGS[name].elsewhere:
            raise OptionError(f"{spelled(name)} does not apply to {KINDS[kind][0]}")


def check_source(kind: str, source: SourceSpec) -> None:
    unused: dict[str, object] = {}
    if kind == CLONE:
        if source.scheme in BY_SCHEME:
            remedy = "mount it with --writable to edit it"
            raise OptionError(f"{source} is not a git repository; {remedy}")
        if source.remote and not SourceSpec(source.text.removeprefix("git+")).suits_a_remote:
            raise OptionError(f"a remote cannot fetch {source}, which is on this machine")
        unused = {
            "a mirror": source.mirrors,
            "a directory": DIRECTORY in source.qualifiers,
        }
    elif kind == OUTPUTS:
        if source.rest:
            raise OptionError("nothing follows the colon of outputs:")
        unused = {"a ref or qualifier": source.qualifiers, "a mirror": source.mirrors}
    if what := next(filter(unused.get, unused), None):
        raise OptionError(f"{what} does not apply to {KINDS[kind][0]}")
