"""What programs do because a clone's work tree is the top of a file system."""

import shutil

from tests.clone.conftest import files
from tests.support.environment import require


def test_no_trash_or_store_of_packages_is_staged(clone, repository, url):
    require(shutil.which("gio"), "gio")
    repository.commit(files(**{".gitignore": "/secrets.env\n"}))
    work = clone(url)
    assert work.run("echo secret >secrets.env; gio trash secrets.env").returncode == 1
    assert work.sh("ls -A") == ".git\n.gitignore\nsecrets.env\n"
    places = ".Trash-$(id -u)/files .pnpm-store/v10 sub/.pnpm-store"
    work.sh(f"for each in {places}; do mkdir -p $each; cp secrets.env $each; done; git add -A")
    assert work.changes() == ["A  sub/.pnpm-store/secrets.env"]
