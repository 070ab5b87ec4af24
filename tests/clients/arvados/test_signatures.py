"""Signatures: the vectors, and renewal ahead of their expiry."""

import time

import trio
import trio.testing

from cas.clients.arvados.signatures import Signatures
from cas.digest import MD5
from cas.server.keep.signing import Signer
from tests.support.environment import shared_file

FOO = MD5.digest_of(b"foo")


def test_the_signature_of_a_block():
    signature = Signer(b"key", 14 * 86400).signature(FOO.hash.hex(), "token", "7fffffff")
    assert signature == "3985c073f1c43ae732dd00e6e646b18c417f0f93"


def test_the_vector_of_arvados_itself():
    facts = shared_file("facts/keep.md").read_text()
    token, expected, key = facts.partition("Upstream's:")[2].split("`")[1:6:2]
    assert Signer(key.encode(), 14 * 86400).signature(FOO.hash.hex(), token, "7fffffff") == expected


async def test_signatures_are_renewed_before_they_expire(nursery, monkeypatch):
    now, signer, loads = 1_700_000_000, Signer(b"key", 86400), []
    monkeypatch.setattr(time, "time", lambda: now)

    async def load():
        loads.append(now)
        return f". {FOO.hash.hex()}+3{signer.hint(FOO.hash.hex(), 'token')} 0:3:f\n".encode()

    signatures = Signatures(load, nursery)
    await signatures.keep_fresh()
    first = signatures.of(FOO)
    now += 22 * 3600
    await signatures.keep_fresh()
    await trio.testing.wait_all_tasks_blocked()
    assert len(loads) == 1
    now += 3601
    await signatures.keep_fresh()
    assert signatures.of(FOO) == first  # The reader does not wait.
    with trio.fail_after(10):
        while signatures.of(FOO) == first:
            await trio.lowlevel.checkpoint()
    assert len(loads) == 2
