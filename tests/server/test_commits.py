"""What a new commit costs its origin."""

import shutil

import pytest

from tests.support import model
from tests.support.buildgrid import BuildGrid
from tests.support.environment import LOOPBACK
from tests.support.git import GitHttp, Repository
from tests.support.model import File, Link, noise
from tests.support.served import Served, failing, name_of

FILES = model.source_tree(3, 8) | {b"link": Link(b"part0")}


@pytest.fixture
def host(stack, tmp_path):
    return stack(GitHttp(tmp_path / "git"))


def ask(server, url, commit, job=0, **options):
    login = {"http_header:Authorization": f"Bearer job-{job}"}
    return server.fetch("Directory", url, q={"vcs.commit": commit} | login, **options)


def ids_of(repository, commit, *paths):
    return sorted(repository.git("rev-parse", *(f"{commit}:{path}" for path in paths)).split())


def test_only_new_files_are_fetched_even_with_an_empty_work_area(product, stack, host, tmp_path):
    repository, url = Repository(tmp_path / "git/a.git"), f"{host.url}/a.git"
    server = stack(Served(product, "--allow-origin", LOOPBACK))
    video, rules = noise(3000), File(b"*.mp4 filter=lfs\n")
    pointer = host.add_to_lfs(video)
    tree = FILES | {b".gitattributes": rules, b"a.mp4": pointer, b"a.txt": pointer}
    assert not ask(server, url, repository.commit(tree)).status.code
    server.kill()
    shutil.rmtree(server.store / "work")
    server.start()

    tree |= {b"moved": tree.pop(b"part1"), b"new": File(b"new", executable=True)}
    commit, before = repository.commit(tree), len(host.requests)
    root = ask(server, url, commit).digest
    assert host.files_sent(repository, before) == ids_of(repository, commit, "new")
    shown = product.mount(f"cas:{name_of(root)}", "--remote", server.remote).path
    assert not model.differences(shown, tree | {b"a.mp4": File(video)})

    tree |= {b".gitattributes": File(b"*.txt filter=lfs\n")}
    root = ask(server, url, repository.commit(tree)).digest
    shown = product.mount(f"cas:{name_of(root)}", "--remote", server.remote).path
    assert not model.differences(shown, tree | {b"a.txt": File(video)})
    assert not [path for path, _ in host.requests[before:] if "lfs" in path]


def test_two_servers_on_one_cas_fetch_each_file_once(product, stack, host, tmp_path):
    repository, url = Repository(tmp_path / "git/a.git"), f"{host.url}/a.git"
    options = "--upstream", stack(BuildGrid(tmp_path / "grid")).remote, "--allow-origin", LOOPBACK
    servers = [stack(Served(product, *options)) for _ in range(2)]
    assert not ask(servers[0], url, repository.commit(FILES)).status.code
    commit, before = (
        repository.commit(FILES | {b"a": File(b"a"), b"b": File(b"b")}),
        len(host.requests),
    )
    calls = [ask(servers[job % 2], url, commit, job, how="future") for job in range(8)]
    assert {(call.result().status.code, call.result().digest.hash) for call in calls} == {
        (0, calls[0].result().digest.hash)
    }
    assert host.files_sent(repository, before) == ids_of(repository, commit, "a", "b")


def test_submodules_can_be_left_out(served, host, tmp_path):
    modules = File(b'[submodule "a"]\npath = a\nurl = git@example.invalid:a.git\n')
    Repository(tmp_path / "git/a.git").commit({b".gitmodules": modules}, {"a": "1" * 40})
    url = f"{host.url}/a.git"
    assert not served.fetch("Directory", url, q={"fsmount.submodules": "false"}).status.code
    assert served.fetch("Directory", url).status.code
    with failing("INVALID_ARGUMENT"):
        served.fetch("Directory", url, q={"fsmount.submodules": "no"})
