"""Getting an archive: checksums, ranges, resuming, revalidating, credentials and eviction."""

import base64
import gzip
import hashlib
import os
import pty
import shutil
import subprocess

import pytest
import trustme

from tests.sources.archives.test_formats import tar_of, zip_of
from tests.support import model
from tests.support.environment import LOOPBACK
from tests.support.file_server import FileServer
from tests.support.model import KIB, MIB, File, noise
from tests.support.product import assert_unreadable

FILES = {f"{n:03}": noise(20 * KIB, n) for n in range(200)}
TREE = {name.encode(): File(data, executable=True) for name, data in FILES.items()}
ZIP_TREE = {name.encode(): File(data) for name, data in FILES.items()}
TAR, ZIP = gzip.compress(tar_of(*FILES.items()), 1), zip_of(FILES)


@pytest.fixture
def web(stack):
    return stack(FileServer())


def sri(function, data):
    return f"{function}-{base64.b64encode(hashlib.new(function, data).digest()).decode()}"


def test_a_checksum_is_checked_first_and_then_spares_the_network(product, web):
    url, wrong = web.add("a.zip", ZIP), sri("sha256", b"other")
    assert sri("sha256", ZIP) in product.mount_fails(url, "-q", f"checksum.sri={wrong}")
    assert "not in the cache" in product.mount_fails(url, "--offline")
    assert "not a sha384 hash" in product.mount_fails(url, "-q", "checksum.sri=sha384-abc")
    for function in ("sha384", "sha512"):
        product.run("ls", url, "-q", f"checksum.sri={wrong} {sri(function, ZIP)}")
    web.requests.clear()
    mounted = product.mount(url, "-q", f"checksum.sri=sha256:{hashlib.sha256(ZIP).hexdigest()}")
    assert model.differences(mounted.path, ZIP_TREE) == []
    assert web.requests == []
    product.mount_fails(url, "-q", f"checksum.sri={wrong}")


def test_mirrors_are_tried_in_order(product, web):
    mirrors = (
        "--mirror",
        web.add("stale.tgz", tar_of(("a", b"b"))),
        "--mirror",
        web.add("b.tgz", TAR),
    )
    mounted = product.mount(
        f"{web.url}/gone.tgz", *mirrors, "-q", f"checksum.sri={sri('sha256', TAR)}"
    )
    assert model.differences(mounted.path, TREE) == []


def test_a_zip_is_read_member_by_member_from_one_version(product, web):
    mounted = product.mount(web.add("a.zip", ZIP))
    assert [os.stat(mounted / name).st_size for name in FILES] == [20 * KIB] * len(FILES)
    assert (mounted / "007").read_bytes() == FILES["007"]
    assert web.bytes_sent < 100 * KIB
    web.add("a.zip", zip_of({name: data[::-1] for name, data in FILES.items()}))
    assert_unreadable(mounted / "150")
    assert "has changed on its server" in mounted.log()
    assert (product.mount(f"{web.url}/a.zip") / "007").read_bytes() == FILES["007"][::-1]


def test_a_member_that_fails_its_crc_fails_alone(product, web):
    mounted = product.mount(web.add("a.zip", ZIP[:5000] + b"flip" + ZIP[5004:]))
    assert_unreadable(mounted / "000")
    assert (mounted / "001").read_bytes() == FILES["001"]


@pytest.mark.parametrize(
    ("name", "data", "tree"), [("a.zip", ZIP, ZIP_TREE), ("a.tgz", TAR, TREE)], ids=["zip", "tar"]
)
def test_a_server_without_ranges_or_lengths_is_asked_once(product, stack, name, data, tree):
    server = stack(FileServer(ranges=False, lengths=False))
    assert model.differences(product.mount(server.add(name, data)).path, tree) == []
    assert len(server.requests) == 1


def test_a_zip_without_an_etag_is_downloaded_whole(product, stack):
    server = stack(FileServer(etags=False))
    mounted = product.mount(server.add("a.zip", ZIP))
    server.add("a.zip", b"gone")
    assert model.differences(mounted.path, ZIP_TREE) == []


@pytest.mark.parametrize("ranges", [True, False])
def test_a_broken_download_carries_on(product, stack, ranges):
    server = stack(FileServer(ranges=ranges, etags=ranges))
    server.break_after += [MIB, 2 * MIB]
    assert model.differences(product.mount(server.add("a.tgz", TAR)).path, TREE) == []
    assert server.bytes_sent == len(TAR) + (0 if ranges else 3 * MIB)


def test_an_unchanged_archive_is_not_downloaded_again(product, web):
    url = web.add("a.tgz", TAR)
    for _ in range(2):
        assert product.run("cat", url, "000").stdout == FILES["000"]
    assert web.bytes_sent == len(TAR)
    web.add("a.tgz", tar_of(("000", b"new")))
    assert product.run("cat", url, "000").stdout == b"new"


def test_credentials_do_not_follow_a_redirect_to_another_host(product, web, stack):
    other = stack(FileServer())
    web.redirects["/latest"] = other.add("a.tgz", TAR)
    web.authorization = "Basic bWU6cHc="
    url = f"{web.url}/latest?signed=secret"
    said = product.mount_fails(url)
    assert "HTTP 401" in said
    assert "secret" not in said
    product.run("ls", url.replace("://", "://me:pw@"))
    product.run("ls", url, "-q", f"http_header:Authorization={web.authorization}")
    assert [headers["Authorization"] for _, headers in other.requests] == [None, None]
    (product.home / ".netrc").write_text(
        f"machine {LOOPBACK}\r\nlogin me password pw\r\n", "utf-16"
    )
    product.run("ls", url)
    web.redirects["/latest"] = "file:///etc/passwd"
    assert "which is not HTTP" in product.mount_fails(url)
    web.redirects["/latest"] = "/latest"
    assert "more than 10 redirects" in product.mount_fails(url)


def test_proxies_and_certificates(product, web, stack):
    web.add("a.tgz", TAR)
    product.run("ls", "http://origin.invalid/a.tgz", env={"http_proxy": web.url})
    assert web.requests[0][0] == "http://origin.invalid/a.tgz"

    authority = trustme.CA()
    url = stack(FileServer(authority.issue_cert(LOOPBACK))).add("a.tgz", TAR)
    assert "certificate is not trusted" in product.mount_fails(url)
    authority.cert_pem.write_to_path(product.home / "ca.pem")
    product.run("ls", url, env={"SSL_CERT_FILE": str(product.home / "ca.pem")})


def test_an_error_page_is_not_an_archive(product, web):
    page = b"<html><body>Please sign in</body></html>"
    for name in ("a.tar.gz", "download"):
        assert "is an HTML page" in product.mount_fails(web.add(name, page))
    assert product.run("cat", web.add("index.html", page)).stdout == page


def test_an_archive_larger_than_the_cache_and_one_that_was_evicted(product, web):
    files = {f"d{n // 10}/{n:02}": noise(MIB // 2, n) for n in range(40)} | {"z": noise(18 * MIB)}
    mounted = product.mount(web.add("a.tar", tar_of(*files.items())), "--cache-size", "16M")
    assert [name for name, data in files.items() if (mounted / name).read_bytes() != data] == []

    url = web.add("b.tgz", TAR)
    product.run("ls", url)
    again = product.mount(url)
    shutil.rmtree(product.cache)
    assert model.differences(again.path, TREE) == []


def test_a_terminal_gets_a_progress_bar(product, web):
    terminal, device = pty.openpty()
    with product.popen(
        "ls", web.add("a.tgz", TAR), stderr=device, stdout=subprocess.PIPE
    ) as process:
        os.close(device)
        process.communicate()
    assert b"MiB" in os.read(terminal, 1 << 16)
    os.close(terminal)


@pytest.mark.parametrize("password", ["HU SH", "HU/SH"])
def test_an_odd_password_is_never_shown(product, web, password):
    url = web.add("a.tgz", TAR).replace("://", f"://me:{password}@")
    assert "SH" not in product.mount_fails(url + "-absent.tgz")


def test_a_file_larger_than_the_cache_is_read_again_by_range(product, web):
    data = noise(40 * MIB)
    assert product.run("cat", web.add("large.bin", data), "--cache-size", "16M").stdout == data
    assert all(headers["Range"] for _, headers in web.requests[1:])


def test_an_unasked_content_encoding_is_undone(product, web):
    web.extra_headers = {"Content-Encoding": "gzip"}
    assert product.run("cat", web.add("a.csv", gzip.compress(b"a,b"))).stdout == b"a,b"
    checksum = f"checksum.sri={sri('sha256', TAR)}"
    assert product.run("cat", web.add("a.tgz", TAR), "000", "-q", checksum).stdout == FILES["000"]


def test_what_else_is_and_is_not_an_archive(product, web):
    assert "is not an archive" in product.mount_fails(web.add("a.tgz", b'{"error": "sign in"}'))
    assert product.run("cat", web.add("a.pyz", b"#!/bin/sh\n" + ZIP), "001").stdout == FILES["001"]
    assert product.run("cat", web.add("page.ejs", b"<html>")).stdout == b"<html>"


def test_a_moved_redirect_shows_the_new_release(product, web):
    for name in ("v1", "v2"):
        release = gzip.compress(tar_of(("version", name.encode())))
        web.redirects["/latest.tgz"] = web.add(f"{name}.tgz", release, {"ETag": '"1"'})
        mounted = product.mount(f"{web.url}/latest.tgz")
        assert (mounted / "version").read_text() == name


@pytest.mark.parametrize(
    ("name", "sent", "checked"),
    [
        ("a.tar.gz", gzip.compress(TAR, 1), TAR),
        ("a.tar.gz", TAR, TAR),
        ("a", TAR, gzip.decompress(TAR)),
    ],
    ids=["compressed twice", "labelled", "encoded"],
)
def test_an_encoded_archive_matches_its_checksum(product, web, name, sent, checked):
    web.redirects["/download"] = web.add(name, sent, {"Content-Encoding": "gzip"})
    web.break_always = MIB
    mounted = product.mount(f"{web.url}/download", "-q", f"checksum.sri={sri('sha256', checked)}")
    assert model.differences(mounted.path, TREE) == []


def test_a_checksum_says_whether_an_encoding_is_part_of_the_file(product, web):
    sent = gzip.compress(b"a,b")
    url = web.add("table", sent, {"Content-Encoding": "gzip"})
    for content in (sent, b"a,b"):
        checksum = f"checksum.sri={sri('sha256', content)}"
        assert product.run("cat", url, "-q", checksum).stdout == content
    wrong = f"checksum.sri={sri('sha256', b'')}"
    assert sri("sha256", b"a,b") in product.mount_fails(url, "-q", wrong)


@pytest.mark.parametrize("is_encoded", [False, True])
def test_an_evicted_file_is_read_again_from_any_mirror_that_has_it(product, web, is_encoded):
    data = noise(20 * MIB)
    sent, label = (gzip.compress(data, 0), "gzip") if is_encoded else (data, None)
    mounted = product.mount(
        web.add("a.bin", sent, {"Content-Encoding": label}), "--cache-size", "16M"
    )
    web.add("a.bin", data[::-1])
    assert_unreadable(mounted / "a.bin")
    assert "has changed" in mounted.log()
    web.add("a.bin", sent, {"Content-Encoding": label, "ETag": '"of another host"'})
    web.break_always = 3 * MIB
    assert (mounted / "a.bin").read_bytes() == data


def test_a_part_is_not_taken_for_the_whole_offline(product, web):
    url = web.add("a.txt", b"0123456789")
    assert product.run("cat", url, "-q", "http_header:Range=bytes=2-4").stdout == b"234"
    assert "not in the cache" in product.fails("cat", url, "--offline")


def test_a_site_that_answers_every_path_is_no_empty_repository(product, web):
    page = b"<!DOCTYPE html><html><body>Log in</body></html>"
    for name, content in (("tool", b"#!/bin/sh\n"), ("login", page)):
        for asked_by_git in ("info/refs", "HEAD"):
            web.add(f"{name}/{asked_by_git}", page, {"Content-Type": "text/html"})
        web.add(name, content)
    assert product.run("cat", f"{web.url}/tool", "tool").stdout == b"#!/bin/sh\n"
    assert "a web page, such as a login" in product.fails("ls", f"{web.url}/login")
