"""What people type by mistake, and the remedy that they get."""

import os

import pytest

from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.model import File

# Each of these is refused before any server is asked.
URL = f"http://me:secret@{LOOPBACK}:1/org/app.git"
SOURCES = '[sources]\ntree = "tree"\n'


@pytest.fixture(autouse=True)
def home(product):
    (product.home / "mnt").mkdir()
    model.write({b"a": File(b"1")}, product.home / "tree")
    (product.home / "a.tar").write_bytes(b"")
    return product.home


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (f"mount mnt {URL}", "wrong order"),
        (f"mount mnt git@{LOOPBACK}:app.git", "wrong order"),
        ("mount mnt keep:home", "wrong order"),
        ("mount mnt a.tar", "wrong order"),
        (f"clone mnt {URL}", "wrong order"),
        (f"cat README.md {URL}", "wrong order"),
        (f"add mnt {URL} app", "wrong order"),
        (f"add mnt {URL}", "give MOUNTPOINT NAME SOURCE"),
        (f"mount {URL}", "mount point was left out"),
        ("mount a.tar", "mount point was left out"),
        (f"mount {URL} {URL}", "both are sources"),
        (f"{URL} mnt", "the command was left out"),
        (f"mount {URL} mnt --directory docs", "use -q directory=PATH"),
        (f"ls {URL} --subdir=docs", "use -q directory=PATH"),
        (f"clone {URL} --directory docs", "'fsmount mount' takes -q directory="),
        (f"mount {URL} mnt --branch stable", "use --ref"),
        (f"clone -b stable {URL}", "use --ref"),
        (f"add mnt app {URL} --tag v1", "use --ref"),
        (f"mount {URL} mnt --rw", "use --writable DIR"),
        (f"mount {URL} mnt --read-only", "read-only already"),
        (f"mount {URL} mnt --ofline", "--offline"),
        ("unmount --force mnt", "use --lazy"),
        ("list", "use 'fsmount status'"),
        ("muont tree mnt", "'mount'"),
    ],
)
def test_wrong_usage(product, line, remedy):
    said = product.fails(*line.split(), status=2)
    assert remedy in said
    assert "secret" not in said


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("ls example.invalid/org/app", "put https:// before it"),
        ("ls https:/example.invalid/app", "a URL starts with https://"),
        ("ls 1f4b0bc7583c2a7f9102c395f4ffc5e3+45", "put keep: before it"),
        ("ls tree -q branch=main", "use --ref"),
        ("ls tree -q subdir=docs", "use directory="),
        (f"unmount {URL}", "a path on this machine is needed"),
    ],
)
def test_a_source_that_cannot_be_opened(product, line, remedy):
    said = product.run(*line.split(), check=False).stderr.decode()
    assert (remedy in said, "secret" in said, said.count("\n")) == (True, False, 1), said


@pytest.mark.parametrize("option", ["--fetch-timeout=9", "--digest-function=md5"])
def test_an_option_of_a_remote_without_one(product, repository, url, option):
    repository.commit({b"a": File(b"content")})
    done = product.run("cat", url, "a", option)
    assert done.stdout == b"content"
    assert f"{option.partition('=')[0]} has no effect without --remote" in done.stderr.decode()


def test_a_ref_or_a_directory_after_a_repository_s_url(product, repository, url):
    repository.commit({b"a": File(b"")})
    assert "--ref" in product.fails("ls", f"{url}@main")
    assert "-q directory=" in product.fails("ls", f"{url}/docs")


def test_a_url_alone_is_no_mount_point_for_the_default_config(product, home):
    (home / ".config/fsmount").mkdir(parents=True)
    (home / ".config/fsmount/config.toml").write_text(SOURCES)
    assert "mount point was left out" in product.fails("mount", URL, status=2)


def test_another_tool_s_name_for_a_setting(product, home):
    (home / "c.toml").write_text('[sources.app]\nsource = "tree"\nbranch = "main"\n')
    assert "use 'ref'" in product.mount_fails("--config", "c.toml")


def test_umount_unmounts(product):
    mounted = product.mount("tree")
    product.run("umount", mounted.path)
    assert not os.path.ismount(mounted.path)


@pytest.mark.parametrize(
    ("text", "is_config"),
    [
        (SOURCES.encode(), True),
        (SOURCES.replace("\n", "\r\n").encode("utf-16"), True),
        (b'\xef\xbb\xbf[sources.app]\nsource = "tree"\n', True),
        (b'[tool.uv.sources]\napp = "tree"\n', False),
    ],
)
def test_a_config_in_place_of_a_source(product, home, text, is_config):
    (home / "sources.toml").write_bytes(text)
    done = product.run("mount", "sources.toml", "mnt", "--exec", "ls", "mnt")
    assert (done.stdout, b"--config" in done.stderr) == (b"sources.toml\n", is_config)


def test_files_that_a_mount_hides_are_mentioned(product, home):
    assert product.run("mount", "tree", "mnt", "--exec", "true").stderr == b""
    assert product.run("mount", "tree", "tree", "--exec", "true").stderr == b""
    (home / "mnt/.mine").write_text("kept")
    done = product.run("mount", "tree", "mnt", "--exec", "ls", "-A", "mnt")
    assert (done.stdout, b"its files are hidden" in done.stderr) == (b"a\n", True)
    assert (home / "mnt/.mine").read_text() == "kept"
