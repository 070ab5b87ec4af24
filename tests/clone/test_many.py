"""Repositories with very many refs, submodules or levels."""

from tests.clone.conftest import files
from tests.support.git import git


def test_refs_are_packed_as_after_git_clone(product, clone, repository, url, tmp_path):
    commit = repository.commit(files(a="a"))
    repository.git("tag", "--message=Annotated", "v1")
    refs = [f"refs/{kind}/n/{n}" for kind in ("heads", "pull", "tags") for n in range(3000)]
    lines = "".join(f"{commit} {ref}\n" for ref in sorted(refs))
    (repository.path / "packed-refs").write_text(lines)
    repository.git("symbolic-ref", "refs/heads/alias", "refs/heads/main")
    work = clone(url, "--wait", "--writable", "kept")
    assert len(list((product.home / "kept").rglob("*"))) < 150
    git("clone", url, tmp_path / "real")
    script = "git show-ref --dereference; git describe"
    assert work.sh(script) == work.sh(f"cd {tmp_path}/real; {script}")


def test_submodules_that_are_left_out_cost_no_request(clone, repository, url, host):
    names = [b"m%d" % number for number in range(3000)]
    text = b"".join(
        b'[submodule "%b"]\npath = %b\nurl = x\nupdate = none\n' % (n, n) for n in names
    )
    links = [(name, (b"160000", b"1" * 20)) for name in names]
    repository.commit_literally([(b".gitmodules", text), *links])
    assert clone(url).sh("ls | wc -l; ls -A m7") == "3000\n"
    assert len(host.requests) < 20


def test_attributes_a_thousand_directories_down(clone, repository, url):
    entry = [(b".gitattributes", b"f eol=crlf\n"), (b"f", b"deep\n")]
    for _ in range(1020):
        entry = [(b"d", (b"40000", repository.tree_literally(entry)))]
    repository.commit_literally(entry)
    assert (clone(url) / ("d/" * 1020 + "f")).read_bytes() == b"deep\r\n"
