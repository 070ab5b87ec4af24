"""What an `outputs:` mount may be asked for, where it is kept, and what Bazel has to be told."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from cas.errors import InputError
from cas.sources.registry import BY_SCHEME, OUTPUTS
from cas.sources.spec import SourceSpec
from cas.util.text import printable, quoted
from fsmount.units import parse_path

_LONGEST_SOCKET = 107
_SERVICE_FLAG = "--experimental_remote_output_service"


@dataclass(frozen=True)
class ConfiguredOutputs:
    """An `outputs:` source. Its name in the config's mount is a link to `mount_point`."""

    source: SourceSpec
    mount_point: Path
    writable: Path
    socket: Path


def is_outputs(source: SourceSpec) -> bool:
    return BY_SCHEME.get(source.scheme) is OUTPUTS


def parse_socket(text: str, base: Path | None = None) -> Path:
    """The only kind of address that can be kept for its owner alone."""
    match = re.fullmatch(r"(?is)unix:(?://)?(.+)|([^:]*/.*|[^:]+)", text.strip())
    if match is None or "://" in match[match.lastindex or 0]:
        raise InputError(f"{quoted(text)} is not a socket; write it as unix:PATH")
    path = Path(os.path.normpath(parse_path(match[1] or match[2], base)))
    if len(os.fsencode(path)) > _LONGEST_SOCKET:
        raise InputError(f"a socket's whole path is at most {_LONGEST_SOCKET} bytes")
    return path


def check_outputs(source: SourceSpec, socket: Path | None, *, in_config: bool = False) -> None:
    service, remote = (
        ('output_service = "unix:SOCKET"', "a remote")
        if in_config
        else ("--output-service unix:SOCKET", "--remote")
    )
    if not is_outputs(source):
        if socket:
            raise InputError(f"{service.split()[0]} goes with the source outputs:")
        return
    if source.rest:
        raise InputError("nothing follows the colon of outputs:")
    if source.remote is None:
        raise InputError(f"outputs: needs {remote}, the server that is Bazel's remote cache")
    if socket is None:
        raise InputError(f"outputs: needs {service}, for Bazel to call")
    unused = {
        "a ref or qualifier": source.qualifiers,
        "a mirror": source.mirrors,
        "an age": source.max_age is not None,
        "a staleness": source.max_staleness,
    }
    if what := next(filter(unused.get, unused), None):
        raise InputError(f"{what} does not apply to outputs:")


def bazelrc_lines(source: SourceSpec, mount_point: Path, socket: Path) -> list[str]:
    """Without headers, which are secrets."""
    remote = source.remote
    assert remote
    flags = [
        ("--remote_cache", remote.address),
        ("--remote_instance_name", remote.instance),
        ("--tls_certificate", remote.ca_certificate),
        ("--tls_client_certificate", remote.client_certificate),
        ("--tls_client_key", remote.client_key),
        *(("--credential_helper", helper) for helper in remote.anchored_helpers),
        (_SERVICE_FLAG, f"unix:{socket}"),
        (f"{_SERVICE_FLAG}_output_path_prefix", mount_point),
    ]
    lines = [f"build {flag}={_word(value)}" for flag, value in flags if value]
    lines += [f"# and build --remote_header={_word(name)}=VALUE" for name, _ in remote.headers]
    if source.digest_function not in (None, "sha256"):
        lines.insert(0, f"startup --digest_function={source.digest_function}")
    return lines


def _word(value: object) -> str:
    return printable(re.sub(r"""[ "'#\\]""", r"\\\g<0>", str(value)))
