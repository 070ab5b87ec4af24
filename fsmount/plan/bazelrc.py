"""The lines of `.bazelrc` with which Bazel uses an `outputs:` mount."""

import re

from cas.util.text import printable
from fsmount.plan.settings import Plan

_SERVICE_FLAG = "--experimental_remote_output_service"


def bazelrc_lines(plan: Plan) -> list[str]:
    """Headers are secrets, so the lines only name them."""
    source = plan.source
    assert source
    remote = source.remote
    assert remote
    flags = [
        ("--remote_cache", remote.address),
        ("--remote_instance_name", remote.instance),
        ("--tls_certificate", remote.ca_certificate),
        ("--tls_client_certificate", remote.client_certificate),
        ("--tls_client_key", remote.client_key),
        *(("--credential_helper", helper) for helper in remote.anchored_helpers),
        (_SERVICE_FLAG, f"unix:{plan.output_service}"),
        (f"{_SERVICE_FLAG}_output_path_prefix", plan.mount_point),
    ]
    lines = [f"build {flag}={_word(value)}" for flag, value in flags if value]
    lines += [f"# and build --remote_header={_word(name)}=VALUE" for name, _ in remote.headers]
    if source.digest_function not in (None, "sha256"):
        lines.insert(0, f"startup --digest_function={source.digest_function}")
    return lines


def _word(value: object) -> str:
    return printable(re.sub(r"""[ "'#\\]""", r"\\\g<0>", str(value)))
