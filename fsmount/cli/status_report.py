"""What `fsmount status` prints."""

import json
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from cas.errors import CasError
from cas.util.text import format_size, printable
from fsmount.cli.reporting import FAILED
from fsmount.mounts.control import Message, ask
from fsmount.mounts.preflight import is_dead
from fsmount.mounts.table import Mount, find_mount, mount_at, visible_mounts

_MOST_PATHS = 10
_STATES = {
    "current": "",
    "unused": "not resolved yet",
    "failed": "cannot be resolved",
    "last known": "the last known: its origin cannot be asked",
}
_TROUBLE = {
    "dead": "its daemon has gone; mount it again, or run 'fsmount unmount'",
    "stuck": "its daemon does not answer",
    "unknown": "it belongs to another user, or was mounted with another XDG_RUNTIME_DIR",
}


def show_status(mountpoint: Path | None, *, as_json: bool) -> int:
    mounts = [mount_at(mountpoint)] if mountpoint else visible_mounts()
    reports = [report_of(mount) for mount in mounts]
    for report in reports:
        for service in report.get("outputs", ()):
            service["workspaces"] = _workspaces_in(Path(service["mountpoint"]))
    if as_json:
        _print(json.dumps(reports[0] if mountpoint else reports, indent=2))
    else:
        _print("\n\n".join(map(_describe, reports)) or "Nothing is mounted.")
    return FAILED if mountpoint and reports[0]["state"] != "running" else 0


def _print(text: str) -> None:
    if text.isascii():
        print(text)
    else:
        import click

        click.echo(text)  # Which copes with a stream that is set to ASCII.


def report_of(mount: Mount) -> Message:
    try:
        answer = ask(mount, {"command": "status"})
        state = "running" if answer else "dead" if is_dead(mount) else "unknown"
    except CasError:
        answer, state = None, "stuck"
    return {
        "mountpoint": str(mount.path),
        "state": state,
        "pid": None,
        "version": None,
        **(answer or {}),
    }


def _workspaces_in(path: Path) -> list[Message] | None:
    """Returns Bazel's workspaces, or None if its outputs are not being served there."""
    with suppress(CasError):
        if (mount := find_mount(path)) and (answer := ask(mount, {"command": "workspaces"})):
            return answer.get("workspaces")
    return None


def _describe(report: Message) -> str:
    if report["state"] != "running":
        return printable(f"{report['mountpoint']}: {_TROUBLE[report['state']]}")
    mode = "open-less" if report["open_less"] else f"with open ({report['open_less_obstacle']})"
    used, size = format_size(report["cache_used"]), format_size(report["cache_size"])
    rows = {
        "config": report["config"],
        "mistake": report["config_error"],
        "lock": report["lock"] and f"{report['lock']}{', binding' if report['locked'] else ''}",
        "profile": _profile(report.get("profile")),
        "record": report.get("record"),
        "stored" if report.get("outputs") and report["source"] else "edits": report["writable"],
        "history": report.get("history"),
        "upstream": _overtaken(report.get("changed_upstream", [])),
        "remote": report["remote"],
        "direct": "; ".join(map(": ".join, report.get("not_through_remote", {}).items())),
        "daemon": f"pid {report['pid']}, {mode}{', offline' if report['offline'] else ''}",
        "keeper": report.get("keeper_pid") and f"pid {report['keeper_pid']}",
        "restarts": report.get("restarts") and f"{report['restarts']}",
        "version": report["version"] or "0.2.0 or earlier",
        **_trace_rows(report),
        "cache": f"{used} of {size} in {report['cache_dir']}",
        "log": report["log"],
    }
    lines = [report["mountpoint"], *_table(rows, "  ")]
    for name, source in report["sources"].items():
        lines += (
            _table(_source_rows(source, is_clone="git_directory" in report), "  ")
            if name == "."
            else [f"  {name}/", *_table(_source_rows(source), "    ")]
        )
    for name, path in report.get("clones", {}).items():
        trouble = "" if find_mount(Path(path)) else ", not mounted; see the log"
        lines += [f"  {name}/", *_table({"clone": path + trouble}, "    ")]
    for service in report.get("outputs", ()):
        is_named = service["name"] != "."
        lines += [f"  {service['name']}/"] * is_named
        lines += _outputs_lines(service, "    " if is_named else "  ")
    return "\n".join(map(printable, lines))


def _trace_rows(report: Message) -> Message:
    if not report.get("programs"):
        return {}
    guesses = report["guesses"]
    programs = (
        f"{each['program'] or '?'} {format_size(each['bytes'])} ({each['waited_seconds']:.1f} s)"
        for each in report["programs"]
    )
    return {
        "waited": f"{report['waited_seconds']:.1f} s; see 'fsmount trace'",
        "guesses": guesses["fetched"]
        and f"{guesses['used']:,} used of {guesses['fetched']:,}, {format_size(guesses['bytes'])}",
        "programs": ", ".join(programs),
    }


def _profile(profile: Message | None) -> str:
    if not profile:
        return ""
    return f"{profile['state']}: {profile['files']:,} files, {format_size(profile['bytes'])}"


def _outputs_lines(service: Message, indent: str) -> list[str]:
    first, *more = service["bazelrc"]
    lines = _table({".bazelrc": first}, indent) + [f"{indent}{'':8} {line}" for line in more]
    if service["workspaces"] is None:
        lines += _table({"errors": "it is not mounted; see the log"}, indent)
    for tree in service["workspaces"] or ():
        owner = tree["workspace"] or tree["output_base"] or tree["id"]
        sizes = (
            f"{format_size(tree['disk_bytes'])} on disk in {tree['local_files']:,} local files, "
            f"{format_size(tree['staged_bytes'])} in {tree['staged_files']:,} staged"
        )
        lines += _table({"outputs": f"{owner}{' (gone)' * tree['gone']}: {sizes}"}, indent)
    return lines


def _overtaken(paths: list[str]) -> str:
    more = f" and {len(paths) - _MOST_PATHS} more" * (len(paths) > _MOST_PATHS)
    return f"has changed beneath {', '.join(paths[:_MOST_PATHS])}{more}" if paths else ""


def _table(rows: Message, indent: str) -> list[str]:
    return [f"{indent}{name:8} {value}" for name, value in rows.items() if value]


def _source_rows(source: Message, *, is_clone: bool = False) -> Message:
    age, hits = source["age_seconds"], source["hit_rate"]
    notes = (
        source["revision"],
        None if age is None else f"resolved {timedelta(seconds=round(age))} ago",
        _STATES[source["state"]],
    )
    requests = f"{source['requests']} request{'s' * (source['requests'] != 1)}"
    fetched = f"{format_size(source['bytes_fetched'])} in {requests}"
    return {
        "source": source["source"],
        "revision": None if is_clone else ", ".join(filter(None, notes)),
        "cloned": is_clone and f"at {source['revision']}",
        "direct": (outage := source.get("server_outage")) and f"from its origin, after {outage}",
        "fetched": fetched + ("" if hits is None else f", {hits:.0%} cache hits"),
        "pinned": ", ".join(
            path if revision == source["revision"] else f"{path} (at {revision})"
            for path, revision in source["pins"].items()
        ),
        "errors": source["errors"] and f"{source['errors']}; last: {source['last_error']}",
    }
