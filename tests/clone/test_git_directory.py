"""`.git` is a directory of the mount, and needs nothing outside it."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.clone.conftest import WorkTree, files
from tests.support import model
from tests.support.environment import require
from tests.support.git import Repository, newest_git

FILES, FILE_BYTES = 30, 20_000
_SYSTEM_PYTHON = "/usr/bin/python3"


def modules(*paths):
    sections = (
        f'[submodule "{path}"]\n\tpath = {path}\n\turl = ../library.git\n' for path in paths
    )
    return files(**{".gitmodules": "".join(sections)})


def unread(name):
    return {b"%d" % n: model.File(model.noise(FILE_BYTES, (name, n))) for n in range(FILES)}


TREE = files(a="1\n", **{".gitconfig": "[alias]\ntracked = !echo applies\n"}) | {
    b"src": files(b="2\n"),
    b"scripts": {b"pre-commit": model.File(b"#!/bin/sh\necho Refused >&2; exit 1\n", True)},
    b"unread": unread("top"),
}


@pytest.fixture
def pinned(served):
    return Repository(served / "library.git").commit(files(code="1\n") | {b"d": unread("inner")})


@pytest.fixture
def work(clone, repository, url, pinned):
    repository.commit(TREE | modules("ext/lib"), {"ext/lib": pinned})
    return clone(url, "--wait")


def is_lazy(host):
    return host.bytes_sent < FILES * FILE_BYTES / 3  # A few reads earn a few guesses.


def test_paths_through_it_lead_to_the_work_tree(product, work):
    rule = f'[includeIf "gitdir:{work.path}/"]\npath = ~/job\n'
    (product.home / ".gitconfig").write_text(rule)
    (product.home / "job").write_text("[user]\nsigningKey = job\n")
    assert (
        work.sh("git config user.signingKey; git -C ext/lib config user.signingKey") == "job\n" * 2
    )
    assert work.sh("git worktree list --porcelain").startswith(f"worktree {work.path}\n")
    work.sh("ln -s ../../scripts/pre-commit .git/hooks/pre-commit")
    done = work.run("echo 2 >a; git commit -am Edit")
    assert (done.returncode, done.stderr) == (1, b"Refused\n")


def test_a_tracked_file_of_settings_applies_beside_ours(work, host):
    assert work.sh("git config include.path ../.gitconfig; git tracked") == "applies\n"
    assert work.sh("echo 2 >a; git status -s") == " M a\n"
    assert is_lazy(host)


def test_a_copy_shares_nothing(work, host):
    work.sh("echo 2 >a; git commit -qam Mine; cp -a .git ../only-git")
    assert is_lazy(host)
    work.sh("cp -a . ../export; rm -rf ../export/.git/; cp -a . ../copy; echo 3 >../copy/src/b")
    assert work.sh("git status -s; git log -1 --format=%s") == "Mine\n"
    work.unmount()
    done = work.run("""
        cd ../copy; git status -s; git diff --numstat; git commit -qam Copy; git show HEAD~2:a
        echo 2 >ext/lib/code; git -C ext/lib commit -qam Inner; git status -s; git fsck; git gc -q
    """)
    assert (done.stdout, done.stderr) == (b" M src/b\n1\t1\tsrc/b\n1\n M ext/lib\n", b"")


def test_a_copy_can_do_without_its_origin(work, host):
    work.sh("cp -a . ../copy")
    host.refused = b"want"
    script = "cd ../copy; echo 2 >a; git add --renormalize .; git commit -qm Copy; git show :src/b"
    assert work.sh(script) == "2\n"


def test_git_clones_it(work):
    output = work.sh("""
        echo 2 >a; git commit -qam Mine; git clone -q . ../copy
        cd ../copy; git status -s; cat a src/b; ls unread | wc -l
    """)
    assert output == f"2\n2\n{FILES}\n"


def test_a_sandbox_needs_only_the_clone_git_and_a_shell(work, host):
    require(shutil.which("bwrap"), "bubblewrap")
    programs = [os.path.realpath(shutil.which(name)) for name in ("sh", "git")]
    libraries = subprocess.check_output(["ldd", *programs], text=True).split()
    libraries = [os.path.normpath(each) for each in libraries if each[0] == "/" and each[-1] != ":"]
    search = ":".join(dict.fromkeys(map(os.path.dirname, libraries)))
    shown = {each: each for each in libraries}
    shown |= {"/bin/sh": programs[0], "/bin/git": programs[1], programs[1]: programs[1]}
    binds = " ".join(f"--ro-bind {source} {place}" for place, source in shown.items())
    script = """
        git rev-list --count HEAD; git status -s; echo 2 >a; echo 2 >ext/lib/code; git status -s
        git diff --numstat HEAD -- a; git -C ext/lib commit -qam Inner; git commit -qam Outer
    """
    done = work.run(
        f"bwrap --unshare-all {binds} --dev /dev --bind . /src --chdir /src "
        f"--setenv LD_LIBRARY_PATH {search} --setenv PATH /bin /bin/sh -ec '{script}'"
    )
    assert (done.stdout, done.stderr) == (b"1\n M a\n m ext/lib\n1\t1\ta\n", b"")
    assert work.sh("git status -s; git show --format=%s --name-only") == "Outer\n\na\next/lib\n"
    assert is_lazy(host)


def test_libgit2_reads_the_blobs(work):
    probe = subprocess.run([_SYSTEM_PYTHON, "-c", "import pygit2"], capture_output=True)
    require(probe.returncode == 0, "pygit2")
    program = "import pygit2; print(pygit2.Repository('.').diff('HEAD').patch)"
    output = work.sh(f"""
        echo 2 >a; {_SYSTEM_PYTHON} -c "{program}"
        cd ext/lib; echo 3 >code; {_SYSTEM_PYTHON} -c "{program}"
    """)
    assert "\n-1\n+2\n" in output
    assert "\n-1\n+3\n" in output


@pytest.mark.parametrize("command", ["mv ext/lib lib", "mv ext other", "rm -q ext/lib"])
def test_a_commit_has_what_git_changed_in_gitmodules(work, url, host, command):
    script = f"""
        git status -s; git {command}; git commit -qm Moved; git status -s
        git show HEAD:.gitmodules; git rev-parse HEAD^{{tree}}; git submodule status
    """
    output = work.sh(script)
    assert command.startswith("rm") or is_lazy(host)
    assert output == work.sh(
        f"git clone -q --recurse-submodules {url} ../real; cd ../real {script}"
    )


def test_submodules_come_and_go(work, repository, pinned, host):
    both = "ext/lib", "later"
    repository.commit(TREE | modules(*both), dict.fromkeys(both, pinned))
    done = work.run("echo 2 >ext/lib/code; git reset -q --hard --recurse-submodules; git status -s")
    assert (done.stdout, done.stderr) == (b"", b"")
    assert is_lazy(host)
    assert work.sh("git pull -q; git submodule -q update; cat later/code ext/lib/code") == "1\n1\n"
    output = work.sh(f"""
        git clone -q {host.url}/library.git own
        git submodule add {host.url}/library.git own >/dev/null
        git commit -qm Own; git submodule -q absorbgitdirs; cat own/.git
        git submodule -q deinit ext/lib; ls -A ext/lib; git submodule -q update --init
        echo 2 >ext/lib/code; git status -s
    """)
    assert output == "gitdir: ../.git/modules/own\n m ext/lib\n"


@pytest.mark.parametrize(
    "narrowing",
    [
        "git sparse-checkout set src",
        "git sparse-checkout set --sparse-index src scripts; git sparse-checkout set src",
        "git config core.sparseCheckout true; echo /src >.git/info/sparse-checkout; git checkout",
        "git -C ext/lib sparse-checkout set other",
        "git config core.splitIndex true; git add unread/0; git sparse-checkout set src",
        "git update-index --split-index; git rm -q unread/1; git sparse-checkout set src scripts;"
        "git update-index --split-index; git sparse-checkout set src",
    ],
)
def test_a_sparse_checkout(work, url, narrowing):
    script = f"""
        echo edit >>unread/0; {narrowing}; find * | sort; git status -s; echo 3 >src/b
        git commit -qam Edit; git sparse-checkout disable; find * | sort; git status -s
    """
    real = f"git clone -q --recurse-submodules {url} ../real; cd ../real"
    assert work.sh(script) == work.sh(real + script)
    assert work.status()["requests"] < FILES


def test_a_command_that_reads_a_sparse_index_twice_sees_what_has_changed(product, work, url):
    product.environment["PATH"] = f"{newest_git().parent}:{product.environment['PATH']}"
    script = """
        seq 9 >src/b; git commit -qam Lines; git switch -qc other; git rm -q scripts/pre-commit
        sed -i 1d src/b; git commit -qam Other; git sparse-checkout set src
        git ls-files -s unread/0 | sed s,unread/0,unread/new, | git update-index --index-info
        git update-index --skip-worktree unread/new; git commit -qm New
        echo 10 >>src/b; git switch -m main; git status -s; git ls-files -t; cat src/b
    """
    real = f"git clone -q --recurse-submodules {url} ../real; cd ../real"
    assert work.sh(script) == work.sh(real + script)


def test_a_sparse_checkout_leaves_a_damaged_index_for_git_to_name(work):
    output = work.sh("truncate -s 8 .git/index; git sparse-checkout set src 2>&1 || true")
    assert "index file smaller than expected" in output


def test_plain_git_reaches_the_commits_without_the_daemon(work, url):
    work.sh("echo 2 >a; git commit -qam Mine; cd ext/lib; echo 2 >code; git commit -qam Inner")
    kept = work.status()["git_directory"]
    work.send(signal.SIGKILL)
    script = f"""
        git --git-dir {kept} log -1 --format=%s --numstat
        git --git-dir {kept}/modules/ext/lib log -1 --format=%s
        git clone -q {url} real; git -C real pull -q {kept} main; cat real/a
    """
    done = work.run(script, cwd=work.path.parent)
    assert (done.stdout, done.stderr) == (b"Mine\n\n1\t1\ta\nInner\n2\n", b"")


@pytest.mark.parametrize("removal", ["rm -rf .git", "rm -rf .git/[a-z]* .git/*; rmdir .git"])
def test_one_that_was_removed_comes_back(work, clone, url, removal):
    work.sh(f"echo 2 >a; git commit -qam Mine; {removal}; test ! -e .git")
    work.unmount()
    assert clone(url).sh("git status -s -uno -- a src; git log -1 --format=%s") == "Mine\n"


def test_another_repository_may_take_its_place(product, work, url):
    work.sh(
        "echo 2 >a; git commit -qam Mine; rm -rf .git; git init -q; git add a; git commit -qm New"
    )
    work.unmount()
    said = product.run("clone", url, "work").stderr.decode()
    again = product.adopt(WorkTree(product, work.path))
    assert again.sh("git log --format=%s; git config core.fsmonitor || :") == "New\n"
    kept = said.partition("is kept in ")[2].split()[0]
    assert again.sh(f"git --git-dir {kept} log -1 --format=%s") == "Mine\n"


def test_it_may_be_put_aside_for_a_while(work, clone, url, host):
    work.sh("git status; mv .git .hidden; echo 2 >a")
    work.unmount()
    assert clone(url).sh("mv .hidden .git; git status -s; git commit -qam Mine") == " M a\n"
    assert is_lazy(host)


def test_its_files_are_no_edits(product, work):
    work.sh("echo 2 >a; git commit -qam Mine; git -C ext/lib tag mine")
    assert product.run("diff", work.path).stdout == b"M a\n"
