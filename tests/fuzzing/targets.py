"""Each parser that we wrote, with some valid inputs. Given any bytes, it may raise CasError."""

import io
import os
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from cas.clients.arvados.locator import parse_locator
from cas.clients.arvados.manifest import Manifest, files_of
from cas.clients.http.proxies import proxy_for
from cas.clients.http.socks import open_tunnel
from cas.clients.oci.reference import parse_reference
from cas.clients.reapi.qualifiers import Asset, file_name_of
from cas.clients.reapi.remote import Address
from cas.digest import FUNCTIONS, SHA256
from cas.errors import CasError
from cas.fetching.integrity import Integrity
from cas.fetching.origin_policy import Allowance
from cas.server.reapi.errors import CallError
from cas.server.reapi.resource_names import READ_NAME, WRITE_NAME, parse_resource
from cas.sources.archives.ar import ar_members
from cas.sources.archives.cpio import cpio_members
from cas.sources.archives.members import ByteStream
from cas.sources.archives.tar import tar_members
from cas.sources.archives.unpacked import lay_out
from cas.sources.archives.zip import zip_members
from cas.sources.artifacts.package import build_meta_far, read_package
from cas.sources.git import address as git
from cas.sources.git.commit_name import CommitName
from cas.sources.git.forge_urls import forge_pages, split_place
from cas.sources.spec import SourceSpec
from cas.util.listen import Listen
from cas.util.text import printable
from cas.util.urls import site_of
from fsmount.plan.config import parse_config
from fsmount.plan.values import parse_max_inodes, parse_socket
from fsmount.units import parse_duration, parse_size
from tests.fuzzing import documents, replies, requests
from tests.support.archives import ar_of, newc_of

BLOCK = b"acbd18db4cc2f85cedef654fccc4a4d8+3"


def manifest(data):
    folders = [Manifest(data).root]
    for folder in folders:
        folders += folder.folders.values()
        assert not {b"", b".", b".."} & {*files_of(folder.runs), *folder.folders}


def _unpack(members):
    def take(member):
        if not isinstance(member.content, bytes):
            next(iter(member.content), None)  # A sparse file may be endless.
        return SHA256.digest_of(b"")

    lay_out(members, take, SHA256.digest_of)


def tar(data):
    """With its headers' checksums mended, or no change to a header would get past them."""
    blocks = bytearray(data)
    for start in range(0, len(blocks) - 511, 512):
        if blocks[start + 257 : start + 262] == b"ustar":
            blocks[start + 148 : start + 156] = b" " * 8
            blocks[start + 148 : start + 156] = b"%06o\0 " % sum(blocks[start : start + 512])
    _unpack(tar_members(ByteStream(iter([bytes(blocks)]))))


def zip_archive(data):
    _unpack(zip_members(lambda offset: iter([data[offset:]]), len(data)))


def cpio(data):
    _unpack(cpio_members(ByteStream(iter([data]))))


def ar(data):
    _unpack(ar_members(ByteStream(iter([data]))))


def source_text(data):
    text = os.fsdecode(data.replace(b"\0", b""))  # No argument can have a NUL.
    first, _, second = text.partition(" ")

    def git_address():
        address = git.Address.parse(first)
        assert not address.url.startswith("-")
        return address.ssh, address.local_path, address.of_submodule(second)

    for parse in (
        lambda: printable(str(SourceSpec(text).anchored(Path("/absent")))),
        lambda: Asset((first,), {"bazel.auth_headers": second}).headers(0),
        git_address,
        lambda: [split_place(page, {second}) for page in forge_pages(first)],
        lambda: parse_reference(text, Path("/absent")),
        *(
            lambda each=each: each(text)
            for each in (
                file_name_of,
                site_of,
                CommitName.parse,
                Address.parse,
                Listen.parse,
                Allowance.parse,
                Integrity.parse,
                parse_size,
                parse_duration,
                parse_max_inodes,
                parse_socket,
            )
        ),
    ):
        with suppress(CasError):
            parse()


def proxy(data):
    """Takes a line each for the proxy and for no_proxy, and then what a SOCKS proxy replies."""
    address, exempt, reply, *_ = *data.split(b"\n", 2), b"", b""
    peer = SimpleNamespace(sendall=len, recv=io.BytesIO(reply).read)
    variables = {"all_proxy": os.fsdecode(address), "no_proxy": os.fsdecode(exempt)}
    for host in "127.0.0.1", "localhost":
        with mock.patch.object(os, "environ", variables):
            found = proxy_for(f"http://{host}/", None)
        if found and found.is_socks:
            with suppress(ConnectionError):
                open_tunnel(peer, found, host, 80)


def far(data):
    read_package(data, "it")


def resource_name(data):
    store = SimpleNamespace(functions=list(FUNCTIONS.values()))
    for pattern in (READ_NAME, WRITE_NAME):
        with suppress(CallError):
            parse_resource(store, pattern, data.decode(errors="replace"))


def config(data):
    parse_config(data.decode(errors="replace"), Path("/absent/config.toml"))


def _sample_tar(form, headers):
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w", format=form) as archive:
        for name, kind in (("d/" + "n" * 120, b"0"), ("l", b"2"), ("h", b"1"), ("s", b"S")):
            info = tarfile.TarInfo(name)
            info.type, info.linkname, info.pax_headers = kind, "l", headers if kind == b"0" else {}
            archive.addfile(info)
    return output.getvalue().rstrip(b"\0") + bytes(1024)


def _sample_zip(method):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", method) as archive:
        with archive.open("d/é", "w", force_zip64=True) as member:
            member.write(b"text" * 9)
        archive.writestr("b", b"")
    return output.getvalue()


_SPARSE = {"GNU.sparse.size": "9", "GNU.sparse.map": "0,0", "GNU.sparse.major": "0", "mtime": "1.5"}

TARGETS = {
    **documents.TARGETS,
    **replies.TARGETS,
    **requests.TARGETS,
    "manifest": (
        manifest,
        [b". %b 0:3:a\\040b 1:2:d/e\n./x %b+K@zzzzz 0:0:\\056\n" % (BLOCK, BLOCK)],
    ),
    "locator": (parse_locator, [BLOCK + b"+A" + b"0" * 40 + b"@7fffffff"]),
    "proxy": (
        proxy,
        [
            b"socks5h://me:p%40@[::1]:1\n10.0.0.0/8, .a.b,[::1]:80\n\5\2\1\0\5\0\0\3\1a\0\0",
            b"socks4a://me@host\n*.a\n\0Z\0\0\0\0\0\0",
        ],
    ),
    "far": (far, [build_meta_far("name", {b"meta/a": b"b"}, {b"bin/c": "0" * 64})]),
    "resource": (
        resource_name,
        [
            b"a/blobs/%b/3" % (b"a" * 64),
            b"uploads/u/compressed-blobs/zstd/blake3/%b/3/x" % (b"a" * 64),
        ],
    ),
    "tar": (tar, [_sample_tar(tarfile.GNU_FORMAT, {}), _sample_tar(tarfile.PAX_FORMAT, _SPARSE)]),
    "zip": (zip_archive, [_sample_zip(method) for method in (0, 8, 12, 14)]),
    "cpio": (
        cpio,
        [
            newc_of(("a", 0o100644, b""), ("b", 0o100644, b"text"), ("l", 0o120777, b"a")),
            b"070707" + b"0" * 53 + b"000013" + b"0" * 11 + b"TRAILER!!!\0",
            b"\xc7\x71" + bytes(18) + b"\x0b" + bytes(5) + b"TRAILER!!!\0\0",
        ],
    ),
    "ar": (ar, [ar_of(("//", b"long name/\n"), ("/0", b"odd"), ("#1/4", b"nametext"))]),
    "source": (
        source_text,
        [
            b"https://me:pw@[::1]:80/a.git?x ../b.git",
            b"https://host/a/b/-/tree/c/d/e?ref_type=heads refs/heads/c/d",
            b"https://host/a/b/pull/7/files#diff",
            b"ssh://me@host:22/a ./b",
            b"me@host:a/b file:///c",
            b'git+file:///a {"git+file:///a": {"A": ["b"]}}',
            b"grpcs://host:1",
            b"sha256-" + b"A" * 43 + b"=",
            b"manifest:~/a",
            b"1.5G",
            b"docker://host:1/a/b:c",
            b"[fd00::/8]:80",
        ],
    ),
    "config": (
        config,
        [
            b'version = 1\nremote = "unix:s"\ntimeout = 5\nheaders = { a = "b" }\n'
            b'[sources]\na = "./x"\n'
            b'[sources.b]\nurl = "urn:x"\nmirrors = ["m"]\nqualifiers.c.d = "e"\nref = "r"\n'
        ],
    ),
}


def run(name, data):
    with suppress(CasError):
        TARGETS[name][0](data)
