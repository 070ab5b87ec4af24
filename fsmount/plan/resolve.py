"""Makes plans. A setting comes from the command line, else from the config, else its default."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cas.clients.reapi.qualifiers import GIT_TYPE, RESOURCE_TYPE
from cas.errors import InputError
from cas.sources.spec import DEFAULT_FETCH_TIMEOUT, SourceSpec
from cas.util.text import quoted
from fsmount.plan.checks import OptionError, check_settings, check_source, is_outputs
from fsmount.plan.kinds import (
    CLONE,
    DAEMON_OVERLAY,
    KERNEL_OVERLAY,
    KINDS,
    OF_THE_KERNEL,
    OUTPUTS,
    PLAIN,
    READ_ONLY,
)
from fsmount.plan.places import child_mount_point, default_writable, descriptor_in
from fsmount.plan.setting import BESIDE, TOP
from fsmount.plan.settings import ALL_SETTINGS, SETTINGS, Plan

if TYPE_CHECKING:
    from fsmount.plan.config import Config

log = logging.getLogger(__name__)

Given = Mapping[str, Any]  # The settings that were given, by their names.


def resolve(
    mount_point: Path, source: SourceSpec, given: Given, kind: str = "", *, is_child: bool = False
) -> Plan:
    """Plans a mount of one source. Without `kind`, that follows from the source and the options."""
    kind = kind or (OUTPUTS if is_outputs(source) else _plain_kind(given, mount_point))
    check_source(kind, source)
    check_settings(kind, given)
    if given.get("locked") and "lock" not in given:
        raise OptionError("--locked needs --lock FILE, or a config with a lock beside it")
    if kind == OUTPUTS and source.remote is None:
        raise OptionError("outputs: needs --remote, the server that is Bazel's remote cache")
    remote = None
    if kind == CLONE:  # It is taken for a repository, whatever it looks like.
        qualifiers, remote = {**source.qualifiers, RESOURCE_TYPE: GIT_TYPE}, source.remote
        source = replace(source, qualifiers=qualifiers, remote=None)
    if is_child:  # Its daemon may be stuck, so only the folder above it is looked at.
        mount_point = Path(os.path.realpath(mount_point.parent), mount_point.name)
    else:
        mount_point = _real(mount_point, kind, given)
    if kind not in PLAIN:
        given = {"writable": default_writable(kind, mount_point.name, mount_point, source), **given}
    return _plan(
        given, kind=kind, mount_point=mount_point, source=source, is_child=is_child, remote=remote
    )


def resolve_config(mount_point: Path, unnamed: SourceSpec, given: Given) -> Plan:
    """Plans a mount of a config. `unnamed` has the command line's options for a source."""
    from fsmount.plan.config import default_config_path, load_config

    path: Path = given.get("config") or default_config_path()
    if "config" not in given and not path.exists():
        raise OptionError(f"give SOURCE and MOUNTPOINT, or list your sources in {path}")
    of_one_source = [n for n in given.keys() - SETTINGS if TOP not in ALL_SETTINGS[n].in_config]
    if unnamed.qualifiers or unnamed.mirrors or of_one_source:
        raise OptionError(f"the options of a source belong beside it, in {path}")
    check_settings(kind := _plain_kind(given, mount_point), given)
    config = load_config(path, unnamed.remote)
    chosen = {"config": path, "lock": path.with_suffix(".lock"), **config.settings, **given}
    ages = [chosen.get("max_staleness"), *(each.max_staleness for each in config.sources.values())]
    if kind != READ_ONLY and set(ages) - {None, math.inf}:  # The file may serve other mounts too.
        log.warning("max_staleness does not apply with --writable; the sources hold still")
    return _plan(
        chosen,
        kind=kind,
        mount_point=_real(mount_point, kind, chosen),
        given=tuple(sorted(given)),
        remote=unnamed.remote,
        max_staleness=unnamed.max_staleness,
        fetch_timeout=_fetch_timeout(chosen),
        source_profiles=() if "profile" in given else config.profiles,
    )


def resolve_again(plan: Plan) -> Plan:
    """Returns the plan of a running mount, with the settings that its config now has."""
    from fsmount.plan.config import load_config

    if plan.config is None:
        return plan
    config = load_config(plan.config, plan.remote)
    kept = {n for n, each in SETTINGS.items() if n in plan.given or TOP not in each.in_config}
    chosen = {**config.settings, **{name: getattr(plan, name) for name in kept}}
    for name in OF_THE_KERNEL:
        if bool(chosen.get(name)) != getattr(plan, name):
            raise InputError(f"{plan.config}: to change {name}, unmount and mount again")
    others = {name: value for name, value in vars(plan).items() if name not in SETTINGS}
    if "fetch_timeout" not in plan.given:
        others["fetch_timeout"] = _fetch_timeout(
            {**config.settings, **{n: chosen[n] for n in kept if n in plan.given}}
        )
    if "profile" not in plan.given:
        others["source_profiles"] = config.profiles
    return _plan(chosen, **others)


def resolve_children(parent: Plan, config: "Config") -> dict[str, Plan]:
    """Plans the clones and outputs of a config that is mounted. Blocks on the disk."""
    return {name: _child(config, name, _inherited(vars(parent)), {}) for name in config.children}


def resolve_named_clone(name: str, unnamed: SourceSpec, given: Given) -> Plan:
    """Plans one clone of a config as the config's own mount would, for mounting it by hand."""
    from fsmount.plan.config import load_config

    check_source(CLONE, replace(unnamed, remote=None))
    chosen = {**load_config(path := given["config"], unnamed.remote).settings, **given}
    config = load_config(path, unnamed.remote, _fetch_timeout(chosen))
    if name not in config.children or config.children[name].kind != CLONE:
        raise InputError(f"{path} has no source of that name with clone = true")
    own = [each for each in given if ALL_SETTINGS[each].in_config == (BESIDE,)]
    if own or unnamed.qualifiers or "no_submodules" in given:
        raise OptionError(f"the options of a clone belong beside it, in {path}")
    given = {each: value for each, value in given.items() if each != "config"}
    return _child(config, name, _inherited(config.settings), given)


def _child(config: "Config", name: str, inherited: Given, given: Given) -> Plan:
    kind, source, own = config.children[name]
    if kind == OUTPUTS and source.remote is None:
        cause = "outputs: needs a remote, the server that is Bazel's remote cache"
        raise InputError(f"{config.path}: the source {quoted(name)}: {cause}")
    place = child_mount_point(name, config.path, source)
    chosen = {each: value for each, value in inherited.items() if kind in SETTINGS[each].kinds}
    chosen |= {"writable": default_writable(kind, name, place, source), **own, **given}
    return resolve(place, source, chosen, kind, is_child=True)


def _fetch_timeout(chosen: Given) -> float:
    seconds: float = chosen.get("fetch_timeout") or chosen.get("timeout", DEFAULT_FETCH_TIMEOUT)
    return seconds


def _inherited(settings: Given) -> Given:
    return {n: settings[n] for n, each in SETTINGS.items() if each.is_inherited and n in settings}


def _real(mount_point: Path, kind: str, given: Given) -> Path:
    if descriptor_in(mount_point) is None:
        return Path(os.path.realpath(mount_point))
    if kind not in (READ_ONLY, DAEMON_OVERLAY):
        what = "--overlay kernel" if kind == KERNEL_OVERLAY else KINDS[kind][0]
        raise OptionError(f"{what} needs a directory as its mount point, not a descriptor")
    if name := next(filter(given.get, OF_THE_KERNEL), None):
        raise OptionError(f"{SETTINGS[name].flag} is up to whoever has mounted {mount_point}")
    return mount_point


def _plain_kind(given: Given, mount_point: Path) -> str:
    if "writable" in given:
        usual = "kernel" if os.geteuid() == 0 and descriptor_in(mount_point) is None else "daemon"
        return KERNEL_OVERLAY if given.get("overlay", usual) == "kernel" else DAEMON_OVERLAY
    if "overlay" in given:
        raise OptionError("--overlay needs --writable DIR")
    return READ_ONLY


def _plan(settings: Given, **fields: Any) -> Plan:
    return Plan(**{name: settings[name] for name in settings.keys() & SETTINGS}, **fields)
