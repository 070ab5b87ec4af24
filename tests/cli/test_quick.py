"""Start-up is mostly imports, so these hold the line on what each command imports."""

import re

from tests.support.model import File

_SLOW = {"click", "dataclasses", "hashlib", "logging", "platformdirs", "shutil", "trio"}


def imports_of(product, *words):
    said = product.run(*words, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.decode()
    return set(re.findall(r"(?m)^import time:.*\| +(\S+)$", said.partition("| site\n")[2]))


def test_status_and_unmount_import_little(product):
    (product.home / "source").mkdir()
    mounted = product.mount(product.home / "source")
    for words in (["status"], ["status", "--json", mounted.path], ["unmount", mounted.path]):
        imported = imports_of(product, *words)
        assert "fsmount.mounts.control" in imported
        assert not imported & _SLOW
        assert len({name for name in imported if name.startswith(("cas.", "fsmount."))}) <= 14


def test_git_imports_no_http_client(product, repository, url):
    repository.commit({b"file": File(b"content")})
    imported = imports_of(product, "clone", url, "work", "--exec", "cat", "work/file")
    assert "cas.sources.git.transport" in imported
    assert "urllib3" not in imported


def test_quick_commands_answer_as_click_does(product):
    (product.home / "source").mkdir()
    (product.home / "café").mkdir()
    product.mount(product.home / "source", at=product.home / "café")

    def answer(*words):
        done = product.run(*words, check=False, env={"PYTHONIOENCODING": "ascii"})
        return done.returncode, re.sub(rb"[\d:.]+", b"0", done.stdout), done.stderr

    for status, *options, path in (
        (0, "status", "~/café"),
        (0, "status", "--json", "café/"),
        (1, "status", "source"),
        (1, "unmount", "-z", "missing\n"),
        (0, "unmount", "--if-dead", "café"),
        (2, "unmount", ""),
    ):
        quick = answer(*options, path)
        assert quick == answer(*options, "--", path)  # Only click knows "--".
        assert quick[0] == status
