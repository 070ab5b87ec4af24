"""A clone whose files come through a server."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.clone.conftest import WorkTree, files
from tests.server.test_logins import basic, give_login
from tests.support import model
from tests.support.buildgrid import BuildGrid
from tests.support.environment import LOOPBACK, RefusingPort, wait_until
from tests.support.fake_reapi import settings
from tests.support.git import Repository
from tests.support.model import MIB, File, Link, noise
from tests.support.product import Mounted, Product, assert_unreadable
from tests.support.served import Served

PLAIN = model.source_tree(2, 6) | {
    b"large": File(noise(3 * MIB), executable=True),
    b"empty": File(b""),
    b"link": Link(b"large"),
    b".gitignore": File(b"*.o\n"),
}
ATTRIBUTES = {b".gitattributes": File(b"*.mp4 filter=lfs -text\n*.bat eol=crlf\n")}
VIDEO = noise(200_000)


@pytest.fixture(scope="module")
def team_server(tmp_path_factory):
    with (
        Product(tmp_path_factory.mktemp("server")) as product,
        Served(product, "--allow-origin", LOOPBACK) as served,
    ):
        yield served


def differences(work, tree):
    return [path for path in model.differences(work.path, tree) if b".git" not in path]


def sizes(work, *paths):
    return [(work / path).lstat().st_size for path in paths]


def fetched(work):
    return sum(each["bytes_fetched"] for each in work.status()["sources"].values())


def test_every_kind_of_file_comes_through_the_server(
    product, clone, team_server, host, served, repository, url
):
    library = Repository(served / "library.git")
    pinned = library.commit(files(code="inner"))
    modules = '[submodule "a"]\npath = a\nurl = ../library.git\n'
    modules += f'[submodule "b"]\npath = b\nurl = ssh://{LOOPBACK}:1/b.git\nupdate = none\n'
    pointer, odd = host.add_to_lfs(VIDEO), host.add_to_lfs(b"odd")
    tree = PLAIN | ATTRIBUTES | files(**{".gitmodules": modules, "run.bat": "a\nb\n"})
    tree |= {b"v.mp4": pointer, b"v.txt": pointer, b"odd.mp4": File(odd.data.rstrip())}
    repository.commit(tree, {"a": pinned, "b": pinned})
    clone(url, "--remote", team_server.remote, "--cache-dir", "first", at="first-work").unmount()

    before = len(host.requests)
    work = clone(url, "--remote", team_server.remote, "--wait")
    assert work.status()["remote"] == team_server.remote
    listed = fetched(work)
    work.sh("ls -lR . --ignore=run.bat --ignore=.git")
    assert sizes(work, "large", "v.mp4", "v.txt") == [3 * MIB, len(VIDEO), len(pointer.data)]
    assert fetched(work) == listed
    shown = files(**{"run.bat": "a\r\nb\r\n", "odd.mp4": "odd"}) | {b"v.mp4": File(VIDEO)}
    assert not differences(work, tree | shown | {b"a": files(code="inner"), b"b": {}})
    assert work.changes() == []
    assert work.sh("git show HEAD:run.bat") == "a\nb\n"
    odd_id = repository.git("rev-parse", "HEAD:odd.mp4")  # No digest leads to such a pointer.
    assert host.files_sent(repository, before) == [odd_id]
    assert not host.files_sent(library, before)
    assert not [path for path, _ in host.requests[before:] if "lfs" in path]

    repository.commit(tree | files(empty="pulled"), {"a": pinned, "b": pinned})
    assert work.sh("git pull -q && cat empty && git status --porcelain") == "pulled"


@pytest.mark.parametrize("is_distributed", [False, True], ids=["one server", "two on BuildGrid"])
def test_eight_runners_on_a_new_commit_cost_the_origin_each_changed_file_once(
    product, stack, tmp_path, team_server, host, repository, url, is_distributed
):
    servers = [team_server]
    if is_distributed:
        grid = stack(BuildGrid(tmp_path / "grid"))
        options = "--upstream", grid.remote, "--allow-origin", LOOPBACK
        servers = [stack(Served(product, *options)) for _ in range(2)]
    servers[0].fetched("Directory", url, q={"vcs.commit": repository.commit(PLAIN)})
    changed = files(one="1", **{".gitignore": "*.a\n"}) | {b"two": File(VIDEO)}
    repository.commit(PLAIN | changed)
    before, bytes_before = len(host.requests), host.bytes_sent

    def job(number):
        remote, login = servers[number % len(servers)].remote, f"http_header:Authorization={number}"
        options = "--depth=1", "--remote", remote, "-q", login
        command = "--exec", "cat", "work/one", "work/two", "work/part0/d000/f000"
        return runners[number].run("clone", url, "work", *options, *command).stdout

    runners = [stack(Product(tmp_path / f"runner{number}")) for number in range(8)]
    with ThreadPoolExecutor(8) as threads:
        outputs = set(threads.map(job, range(8)))
    assert outputs == {b"1" + VIDEO + PLAIN[b"part0"][b"d000"][b"f000"].data}
    ids = repository.git("rev-parse", *(f"HEAD:{name.decode()}" for name in changed))
    assert host.files_sent(repository, before) == sorted(ids.split())
    assert len(VIDEO) < host.bytes_sent - bytes_before < 2 * len(VIDEO)


def test_a_lying_server_gives_errors_and_no_wrong_byte(product, clone, server, repository, url):
    texts = dict.fromkeys(("same", "shorter", "longer", "cached", "none", "absent", "right"))
    true = files(**{name: f"the true {name}" for name in texts}) | {b"link": Link(b"same")}
    repository.commit(true | files(**{".gitignore": "*.o\n"}))
    lies = files(same="the fake same", shorter="the true", longer="the true longer, and more")
    lies |= files(cached="the true right", none="", right="the true right", **{".gitignore": "*\n"})
    server.directories[url] = server.add_tree(lies | {b"link": Link(b"/etc/passwd")})
    work = clone(url, "--remote", server.remote)
    for name in ("right", "none", "absent"):
        assert (work / name).read_text() == f"the true {name}"
    assert os.readlink(work / "link") == "same"
    assert work.sh("git show HEAD:shorter") == "the true shorter"
    for name in ("same", "shorter", "longer", "cached"):
        assert_unreadable(work / name)
        assert work.run(f"echo more >>{name}").returncode
    assert "which has other content" in work.log()
    work.unmount()

    server.directories[url] = server.add_tree(true)
    work = clone(url, "--remote", server.remote)
    assert not differences(work, true)
    assert work.sh("touch new a.o && git status --porcelain") == "?? new\n"


def test_it_mounts_again_with_any_server_or_none(product, clone, server, host, repository, url):
    repository.commit(PLAIN)
    server.directories[url] = server.add_tree(PLAIN)
    remote, paths = ("--remote", server.remote), [f"part0/d000/f00{n}" for n in range(4)]
    contents = [model.files(PLAIN)[path.encode()] for path in paths]
    work = clone(url, "--wait")
    work.sh(f"echo mine >mine && chmod +x {paths[0]}")
    numbers = [(work / path).lstat().st_ino for path in ("link", "empty")]
    work.unmount()

    with server.down():
        work = clone(url, *remote, "--timeout=1")
        assert (work / "mine").read_text() == "mine\n"
        assert_unreadable(work / paths[1])
    before = len(host.requests)
    wait_until(lambda: work.run(f"cat {paths[1]}").stdout == contents[1], "the server")
    assert numbers == [(work / path).lstat().st_ino for path in ("link", "empty")]
    product.run("pin", work / "part1")
    assert len(host.requests) == before
    work.unmount()

    work = clone(url, *remote, "--offline")
    assert sizes(work, "large") == [3 * MIB]
    assert (work / paths[1]).read_bytes() == contents[1]
    assert_unreadable(work / "large")
    work.unmount()

    with server.down():
        work = clone(url, "--offline")
        assert not model.differences(work / "part1", PLAIN[b"part1"])
        work.unmount()
        assert not differences(clone(url), PLAIN | files(mine="mine\n"))[1:]


def test_what_a_server_lacks_comes_from_the_origin(clone, server, host, repository, url):
    tree = PLAIN | ATTRIBUTES | {b"v.mp4": host.add_to_lfs(VIDEO)} | files(**{"run.bat": "a\n"})
    repository.commit(tree)
    checked_out = tree | files(**{"run.bat": "a\r\n"})  # By a git without LFS.
    server.directories[url] = server.add_tree(checked_out)
    server.qualifiers = ("vcs.commit", "resource_type")
    work = clone(url, "--remote", server.remote)
    server.blobs.clear()
    assert not differences(work, checked_out | {b"v.mp4": File(VIDEO)})
    assert work.log().count("has lost") == 1


def test_a_server_that_cannot_fetch_it_is_refused_unless_a_config_has_it(
    product, config, stack, server, repository, url
):
    repository.commit(PLAIN)
    remote = settings.bazel_remote(stack).cas.remote
    said = product.fails("clone", url, "work", "--remote", remote)
    assert "FetchDirectory; without --remote" in said
    assert not (product.home / "work").exists()
    refused = product.run("clone", repository.path, "work", "--remote", remote, check=False)
    assert b"which is on this machine" in refused.stderr

    server.directories[url] = server.add_tree(PLAIN)
    clones = {"served": "", "refused": f'remote = "{remote}"'}
    tables = (f'[sources.{n}]\nsource = "{url}"\nclone = true\n{x}\n' for n, x in clones.items())
    path = config(f'remote = "{server.remote}"\n{"".join(tables)}')
    started = product.run("mount", "--config", path, top := product.new_mount_point())
    mounted = product.adopt(Mounted(product, top))
    for name in clones:
        wait_until((mounted / name / "large").exists, "the clone")
    served, refused = (WorkTree(product, (mounted / name).resolve()) for name in clones)
    assert not differences(served, PLAIN)
    assert len(server.served) > 12
    assert not differences(refused, PLAIN)
    assert "FetchDirectory" in refused.status()["not_through_remote"][url]
    assert b"not through the server" in started.stderr


def test_a_server_that_is_down_is_waited_for_once(product, stack, host, served, repository, url):
    pinned = Repository(served / "library.git").commit(files(code="inner"))
    modules = '[submodule "a"]\npath = a\nurl = ../library.git\n'
    tree = PLAIN | ATTRIBUTES | files(**{".gitmodules": modules})
    repository.commit(tree | {b"v.mp4": host.add_to_lfs(VIDEO)}, {"a": pinned})
    remote = f"grpc://{LOOPBACK}:{stack(RefusingPort())}"
    command = "clone", url, "work", "--remote", remote
    assert remote in product.fails(*command, "--timeout=1")
    assert not (product.home / "work").exists()

    for _ in ("a new clone", "one that exists"):
        said = product.run(*command, "--origin-fallback").stderr.decode()
        work = product.adopt(WorkTree(product, product.home / "work"))
        assert not differences(work, tree | {b"v.mp4": File(VIDEO), b"a": files(code="inner")})
        assert said.count(remote) == 1
        assert remote not in work.log().rpartition("INFO mounted")[2]
        assert remote in work.status()["not_through_remote"][url]
        work.unmount()


def test_a_config_s_clone_forwards_the_login_for_a_submodule_too(
    product, config, team_server, host, served, repository, url
):
    library = Repository(served / "library.git")
    modules = '[submodule "a"]\npath = a\nurl = ../library.git\n'
    repository.commit(
        PLAIN | files(**{".gitmodules": modules}), {"a": library.commit(files(code="inner"))}
    )
    host.authorization = basic("a-secret")
    give_login(product, "a-secret")
    path = config(f"""remote = "{team_server.remote}"
        forward_login = true
        sources.app = {{ source = "{url}", clone = true, depth = 1, writable = "kept" }}""")
    mounted = product.mount("--config", path)
    wait_until((mounted / "app/large").exists, "the clone")
    work, before = WorkTree(product, (mounted / "app").resolve()), len(host.requests)
    assert work.sh("cat a/code && wc -c <large") == f"inner{3 * MIB}\n"
    assert work.status()["not_through_remote"] == {}
    assert not host.files_sent(library, before) + host.files_sent(repository, before)
    kept = b"".join(x.read_bytes() for x in (path.parent / "kept").rglob("*") if x.is_file())
    assert b"a-secret" not in kept
    assert host.authorization.split()[1].encode() not in kept


def test_the_trace_names_the_files_that_were_guessed(product, clone, team_server, repository, url):
    repository.commit(tree := model.source_tree(2, 40))
    work = clone(url, "--remote", team_server.remote)
    assert not differences(work, tree)
    events = map(json.loads, product.run("trace", work.path, "--json").stdout.splitlines())
    guessed = {each["path"].encode() for each in events if each["call"] == "guess" and each["path"]}
    assert set() < guessed <= model.files(tree).keys()


def test_programs_that_pass_the_monitor_by_fetch_no_content(clone, team_server, host, served):
    modules = files(**{".gitmodules": '[submodule "a"]\npath = in/a\nurl = ../library.git\n'})
    nested = {b"deep": files(**{".gitattributes": "*.c diff=cpp\n"}) | {b"er": files(c="c")}}
    tree = PLAIN | ATTRIBUTES | modules | nested | {b"v.mp4": host.add_to_lfs(VIDEO)}
    options = "--remote", team_server.remote, "--no-prefetch", "--wait"
    bypass = "git -c core.fsmonitor=false"

    for hash_name in ("sha256", "sha1"):
        url, folder = f"{host.url}/{hash_name}/a.git", served / hash_name
        library = Repository(folder / "library.git", hash_name=hash_name)
        pinned = {"in/a": library.commit({b"d": files(code="inner")})}
        Repository(folder / "a.git", hash_name=hash_name).commit(tree | files(a="first"), pinned)
        work = clone(url, *options, "--cache-dir", f"{hash_name}-cache", at=hash_name)
        before = fetched(work)
        assert work.sh(f"{bypass} ls-files -m -d && {bypass} diff HEAD") == ""
        assert work.sh(f"{bypass} status --porcelain && git checkout -q -- .") == ""
        assert fetched(work) == before
        work.unmount()

    work = clone(url, *options, at=hash_name)
    assert (work.sh(f"{bypass} status --porcelain"), fetched(work)) == ("", 0)
    work.sh("touch -r a ../time && printf other >a && touch -r ../time a")
    assert work.sh(f"{bypass} status --porcelain") == " M a\n"
    assert work.changes() == [" M a"]
