"""Each setting, by each route and for each kind of mount, arrives in the plan or is refused."""

import json
import re
from dataclasses import replace
from pathlib import Path

import click
import pytest

from cas.clients.reapi.remote import ORIGIN_FLAGS
from cas.errors import InputError
from fsmount.cli import clone, mount
from fsmount.plan import values
from fsmount.plan.config import load_config, parse_config
from fsmount.plan.config_editing import with_source
from fsmount.plan.encoding import decode_plan, encode_plan
from fsmount.plan.kinds import CLONE, DAEMON_OVERLAY, KERNEL_OVERLAY, KINDS, OUTPUTS, READ_ONLY
from fsmount.plan.resolve import resolve_children
from fsmount.plan.setting import BESIDE, TOP
from fsmount.plan.settings import ALL_SETTINGS, SETTINGS, Access
from tests.support.environment import ROOT

URL = "https://example.invalid/app.git"
OPTIONS = {
    READ_ONLY: [],
    KERNEL_OVERLAY: ["--writable=/edits", "--overlay=kernel"],
    DAEMON_OVERLAY: ["--writable=/edits", "--overlay=daemon"],
    CLONE: [],
    OUTPUTS: ["--remote=unix:/remote", "--output-service=unix:/socket"],
}
TABLES = {
    CLONE: {"source": URL, "clone": True},
    OUTPUTS: {"source": "outputs:", "remote": "unix:/remote", "output_service": "unix:/socket"},
}
# These choose the kind, or go only with another option. They have tests of their own.
CHOOSING = {"config", "overlay", "locked"}


def sample(setting):
    """Returns a value that is not the default, as it is written and as it arrives."""
    value = setting.value
    if value is values.FLAG:
        return True, True
    texts = {values.CACHE_SIZE: "77M", values.HOST_PORT: "7777"}
    text = value.choices[-1] if value.choices else "/given" if value.is_path else "7777"
    return (text := texts.get(value, text)), value.parse(text)


def arrived(plan, source, name):
    assert decode_plan(encode_plan(replace(plan, source=source))) == replace(plan, source=source)
    return getattr(plan if name in SETTINGS else source, name)


@pytest.fixture
def plan_of(monkeypatch, tmp_path):
    """Runs a command as far as the start of its daemon."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    for module in (mount, clone):
        monkeypatch.setattr(module, "start", lambda plan, *_: plan)
    commands = {"mount": mount.mount, "clone": clone.clone}
    return lambda command, *words: commands[command].main(list(words), standalone_mode=False)


@pytest.fixture
def by_command_line(plan_of):
    def plan(kind, *words):
        source = "outputs:" if kind == OUTPUTS else URL
        return plan_of("clone" if kind == CLONE else "mount", source, "mnt", *OPTIONS[kind], *words)

    return plan


@pytest.fixture
def by_config(plan_of):
    def plan(kind, *words, top=None, beside=None):
        """Returns the plan of the mount of that kind, and the source as that mount opens it."""
        own = TABLES.get(kind, {"source": URL}) | (beside or {})
        lines = (top or {}) | {f"sources.app.{key}": value for key, value in own.items()}
        Path("config").write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in lines.items()))
        options = [] if kind in TABLES else OPTIONS[kind]
        parent = plan_of("mount", "--config=config", "mnt", *options, *words)
        config = load_config(parent.config, parent.remote, parent.fetch_timeout)
        if child := resolve_children(parent, config).get("app"):
            return child, child.source
        return parent, config.sources["app"]

    return plan


each_kind = pytest.mark.parametrize("kind", KINDS)
each_setting = pytest.mark.parametrize("name", sorted(ALL_SETTINGS.keys() - CHOOSING))


def word(setting, text):
    return setting.flag if text is True else f"{setting.flag}={text}"


@each_kind
@each_setting
def test_on_the_command_line(kind, name, by_command_line):
    text, value = sample(setting := ALL_SETTINGS[name])
    if kind in setting.kinds:
        plan = by_command_line(kind, word(setting, text))
        assert arrived(plan, plan.source, name) == value
        assert plan.kind == kind or name == "writable"
    else:
        with pytest.raises(click.UsageError, match=setting.flag):
            by_command_line(kind, word(setting, text))


@each_kind
@each_setting
def test_at_the_top_of_a_config(kind, name, by_config, caplog):
    text, value = sample(setting := ALL_SETTINGS[name])
    if TOP not in setting.in_config:
        with pytest.raises(InputError, match=f"{name}: no such setting"):
            by_config(kind, top={name: text})
        return
    plan, source = by_config(kind, top={name: text})
    if name == "max_staleness":  # The daemon reads this one anew at each reload.
        assert load_config(Path("config")).settings[name] == value
        assert ("does not apply" in caplog.text) == (kind in (KERNEL_OVERLAY, DAEMON_OVERLAY))
    else:
        is_meant = kind in setting.kinds and (kind not in TABLES or setting.is_inherited)
        assert (arrived(plan, source, name) == value) == is_meant
        assert by_config(kind, word(setting, text)) == (plan, source)


@each_kind
@each_setting
def test_beside_a_source(kind, name, by_config, caplog):
    text, value = sample(setting := ALL_SETTINGS[name])
    is_plain = kind not in TABLES
    is_taken = BESIDE in setting.in_config and (READ_ONLY if is_plain else kind) in setting.kinds
    if not is_taken or (is_plain and name == "writable"):
        with pytest.raises(InputError, match=f"line .*{name}"):
            by_config(kind, beside={name: text})
        return
    plan, source = by_config(kind, beside={name: text})
    if is_plain and name == "profile":
        assert plan.source_profiles == (("app", value),)
    else:
        assert arrived(plan, source, name) == value
        assert ("does not apply" in caplog.text) == (kind not in setting.kinds)


def test_each_setting_is_used_outside_the_plan():
    files = [path for path in ROOT.glob("fsmount/**/*.py") if path.parent.name != "plan"]
    used = set(re.findall(r"(?:plan|access)\.(\w+)", "".join(map(Path.read_text, files))))
    assert set(SETTINGS) <= used


@pytest.mark.parametrize(
    ("kind", "option", "cause"),
    [
        (READ_ONLY, "--overlay=daemon", "needs --writable"),
        (READ_ONLY, "--locked", "needs --lock"),
        (DAEMON_OVERLAY, "--max-staleness=1s", "does not apply to a mount with --writable"),
        (CLONE, "--overlay=kernel", "does not apply to a clone"),
        (CLONE, "--locked", "does not apply to a clone"),
        (CLONE, "--mirror=/a", "does not apply to a clone"),
        (CLONE, "--header=a=b", "needs --remote"),
        (CLONE, "--origin-fallback", "needs --remote"),
        (READ_ONLY, "--forward-login", "needs --remote"),
        (OUTPUTS, "--origin-fallback", "outputs:, which has no origin"),
        (OUTPUTS, "--locked", "does not apply to outputs:"),
        (OUTPUTS, "--mirror=/a", "does not apply to outputs:"),
        (OUTPUTS, "--config=/a", "or --config FILE"),
    ],
)
def test_options_that_do_not_go_together(by_command_line, kind, option, cause):
    with pytest.raises(click.UsageError, match=cause):
        by_command_line(kind, option)


@pytest.mark.parametrize("kind", [READ_ONLY, CLONE])
@pytest.mark.parametrize("name", ORIGIN_FLAGS)
def test_the_flags_of_a_remote_by_each_route(kind, name, by_command_line, by_config):
    def is_set(plan, source):
        assert decode_plan(encode_plan(plan)) == plan
        return getattr(source.remote or plan.remote, name)

    words, top = ("--remote=unix:/a", "--" + name.replace("_", "-")), {"remote": "unix:/a"}
    plan = by_command_line(kind, *words)
    assert is_set(plan, plan.source)
    assert is_set(*by_config(kind, *words))
    assert is_set(*by_config(kind, top=top | {name: True}))
    assert is_set(*by_config(kind, top=top, beside={name: True}))
    assert not is_set(*by_config(kind, top=top | {name: True}, beside={name: False}))
    assert not is_set(*by_config(kind, top=top | {name: True}, beside={"remote": "unix:/b"}))
    with pytest.raises(InputError, match=f"{name}: it needs a remote"):
        by_config(kind, top={name: True})
    added = with_source("", "app", by_command_line(READ_ONLY, *words).source)
    assert getattr(parse_config(added, Path("config")).sources["app"].remote, name)


def test_what_a_kind_does_anyway_may_be_asked_for(by_command_line):
    for kind in (DAEMON_OVERLAY, CLONE, OUTPUTS):
        assert by_command_line(kind, "--overlay=daemon", "--max-staleness=never").kind == kind


def test_the_command_line_comes_before_the_config_and_that_before_the_environment(
    by_config, monkeypatch
):
    monkeypatch.setenv("FSMOUNT_CACHE_DIR", "/environment")
    top = {"cache_dir": "/config"}
    plans = by_config(CLONE, "--cache-dir=/line", top=top), by_config(CLONE, top=top)
    assert [plan.cache_dir.name for plan, _ in plans] == ["line", "config"]
    assert by_config(CLONE)[0].cache_dir == Access().cache_dir == Path("/environment")


def test_a_timeout_is_also_the_fetch_timeout_by_either_route(by_command_line, by_config):
    assert by_command_line(READ_ONLY).source.fetch_timeout == 600
    assert by_config(READ_ONLY)[1].fetch_timeout == 600
    assert by_command_line(READ_ONLY, "--timeout=7").source.fetch_timeout == 7
    assert by_config(READ_ONLY, "--timeout=7")[1].fetch_timeout == 7
    assert by_config(READ_ONLY, top={"timeout": 7})[1].fetch_timeout == 7
    assert by_config(READ_ONLY, "--fetch-timeout=8", top={"timeout": 7})[1].fetch_timeout == 8
    assert by_config(READ_ONLY, "--timeout=7", beside={"fetch_timeout": 9})[1].fetch_timeout == 9


def test_a_clone_that_is_mounted_by_hand_has_the_plan_that_its_config_would_give_it(
    by_config, plan_of
):
    top = {"cache_dir": "/cache", "timeout": 7, "offline": True, "metrics": 7777}
    child, _ = by_config(CLONE, top=top, beside={"depth": 3, "submodules": False})
    assert (child.cache_dir, child.timeout, child.offline) == (Path("/cache"), 7, True)
    assert (child.depth, child.no_submodules, child.metrics) == (3, True, None)
    with Path("config").open("a") as file:  # Its remote would be on the mount's command line.
        file.write('sources.out = { source = "outputs:", output_service = "unix:/socket" }')
    assert plan_of("clone", "--config=config", "app") == child
    assert plan_of("clone", "--config=config", "app", "--noexec") == replace(child, noexec=True)
    for option in ("--depth=1", "--ref=main", "--no-submodules", "--writable=/a"):
        with pytest.raises(click.UsageError, match="belong beside it"):
            plan_of("clone", "--config=config", "app", option)


def test_a_plan_from_another_release(by_command_line):
    plan = by_command_line(OUTPUTS, "--header=key=\udcff", "--asset-remote=unix:/assets")
    data = encode_plan(plan)
    assert decode_plan(data.replace(b', ["noexec", false]', b"")) == plan
    for other in (data.replace(b"noexec", b"newer"), b"[2" + data[2:], data[:-1], b"{}", b""):
        with pytest.raises(InputError, match="damaged, or from a newer fsmount"):
            decode_plan(other)
