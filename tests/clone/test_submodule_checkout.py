"""git before 2.40 cannot fetch a blob while it moves a submodule along with its parent."""

import pytest

from tests.clone.conftest import files
from tests.clone.test_git_directory import modules
from tests.support.git import Repository


@pytest.mark.parametrize("command", ["checkout", "reset --hard", "switch --detach"])
def test_a_submodule_moves_to_an_earlier_commit(clone, repository, served, url, command):
    library = Repository(served / "library.git")
    for text in ("old\n", "new\n"):
        pinned = library.commit(files(code=text, **{text.strip(): f"only {text}"}))
        repository.commit(modules("ext/lib"), {"ext/lib": pinned})
    work = clone(url, "--wait", "--no-prefetch")
    work.sh(f"git {command} -q --recurse-submodules HEAD~")
    assert work.sh("cat ext/lib/*; git status -s") == "old\nonly old\n"
