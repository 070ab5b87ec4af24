"""Pushes, and what the store keeps and evicts."""

import os
import signal
import socket
import threading
import time

from google.rpc import code_pb2

from cas.clients.reapi.protos import storage_pb2 as storage
from cas.clients.reapi.protos.bytestream_pb2 import WriteRequest
from tests.support import model
from tests.support.casd import Casd
from tests.support.environment import LOOPBACK, disk_use, free_port, is_listening, wait_until
from tests.support.model import KIB, MIB, File, noise
from tests.support.relay import Relay
from tests.support.served import Served, digest_of, failing, metrics_at, name_of

SMALL = ("--store-size", "32M", "--allow-origin", LOOPBACK)  # Half of it is for git's work.


def test_push_uploads_only_what_is_missing(served, product, tmp_path):
    tree = model.source_tree(4, 5) | {b"large": File(noise(5 * MIB))}
    path = model.write(tree, tmp_path / "tree")
    os.mkfifo(path / "pipe")
    assert b"uploaded 30 of 30 blobs" in served.push(path, "urn:test:a").stderr
    (path / "new").write_bytes(b"new")
    os.utime(path / "new", (5, 5))
    done = served.push(path, "urn:test:a", "--mirror", "urn:test:b")
    assert b"uploaded 2 of 31 blobs" in done.stderr
    assert done.stdout.decode().strip() == name_of(served.fetched("Directory", "urn:test:a"))
    mounted = product.mount("urn:test:b", "--remote", served.remote)
    assert not model.differences(mounted.path, tree | {b"new": File(b"new")})

    served.push(path, "urn:test:timed", "--keep-times")
    assert (product.mount("urn:test:timed", "--remote", served.remote) / "new").stat().st_mtime == 5
    served.push(path / "large", "urn:test:file", "-q", "colour=red", "--expire-after", "1d")
    reply = served.fetch("Blob", "urn:test:file", q={"colour": "red"})
    assert reply.digest == digest_of(noise(5 * MIB))
    assert 86000 < reply.expires_at.seconds - time.time() <= 86400
    assert served.fetch("Blob", "urn:test:file").status.code == code_pb2.NOT_FOUND


def test_push_to_casd_gives_the_digest_that_casd_computes(product, stack, tmp_path):
    tree = model.random_tree(1) | {b"large": File(noise(5 * MIB))}
    path, casd = model.write(tree, tmp_path / "tree"), stack(Casd(tmp_path / "casd"))
    digest = product.run("push", path, "urn:test:tree", "--remote", casd.remote).stdout
    assert not model.differences(product.mount("urn:test:tree", "--remote", casd.remote).path, tree)
    assert digest.decode().strip() == casd.push(path, "urn:test:theirs")[0]


def test_push_resumes_after_a_broken_connection(product, stack, tmp_path):
    port, data = free_port(), noise(MIB) * 128
    served = stack(Served(product, "--metrics", port))
    relay = stack(Relay(served.port, round_trip=0.05))
    (tmp_path / "large").write_bytes(data)
    pushing = stack(
        product.popen(
            "push",
            tmp_path / "large",
            "urn:test:large",
            "--remote",
            f"grpc://{LOOPBACK}:{relay.port}",
        )
    )
    wait_until(lambda: disk_use(served.store / "drafts") > 32 * MIB, "a part of it")
    relay.cut()
    assert pushing.wait(50) == 0
    assert served.fetched("Blob", "urn:test:large") == digest_of(data)
    metrics = metrics_at(port)
    assert metrics['fsmount_server_calls_total{code="OK",method="QueryWriteStatus"}'] >= 1
    assert metrics["fsmount_server_received_bytes_total"] < len(data) + 16 * MIB


def test_wrong_pushes(served, product):
    assert "--remote" in product.fails("push", ".", "urn:x", status=2)
    assert "No such file" in product.fails("push", "absent", "urn:x", "--remote", served.remote)
    root = storage.Directory(files=[storage.FileNode(name=b"a", digest=digest_of(b"absent"))])
    with failing("FAILED_PRECONDITION"):
        served.associate("Directory", served.upload(root.SerializeToString()), "urn:test:partial")
    with failing("INVALID_ARGUMENT"):
        served.associate("Directory", served.upload(b"\xff no directory"), "urn:test:partial")


def test_a_push_has_an_age_an_instance_and_an_end(served):
    digest, now = served.upload(b"dated"), int(time.time())
    served.associate("Blob", digest, "urn:test:dated")
    for fields in ({"oldest_content_accepted": {"seconds": now + 60}}, {"instance_name": "other"}):
        assert served.fetch("Blob", "urn:test:dated", **fields).status.code == code_pb2.NOT_FOUND
    assert served.fetch("Directory", "urn:test:dated").status.code == code_pb2.NOT_FOUND
    assert served.fetched("Blob", "urn:test:dated") == digest
    served.associate("Blob", digest, "urn:test:dated", expire_at={"seconds": now - 1})
    assert served.fetch("Blob", "urn:test:dated").status.code == code_pb2.NOT_FOUND


def test_a_push_that_ends_past_all_dates_never_ends(served):
    served.associate("Blob", digest_of(b""), "urn:test:far", expire_at={"seconds": 2**63 - 1})
    assert served.fetched("Blob", "urn:test:far") == digest_of(b"")


def test_a_push_lasts_from_the_end_of_its_upload(served, product, stack, tmp_path):
    (tmp_path / "file").write_bytes(b"slow to arrive")
    remote = f"grpc://{LOOPBACK}:{stack(Relay(served.port, round_trip=0.4)).port}"
    options = "--remote", remote, "--expire-after=1h"
    pushing, asked_at = stack(product.popen("push", tmp_path / "file", "urn:slow", *options)), []

    def has_arrived():
        asked_at.append(time.time())
        return served.has(digest_of(b"slow to arrive"))

    wait_until(has_arrived, "the upload")
    assert pushing.wait(30) == 0
    assert served.fetch("Blob", "urn:slow").expires_at.seconds >= int(asked_at[-2]) + 3600


def test_pushes_and_promises_outlast_a_kill_and_eviction(product, stack, origin, tmp_path):
    served = stack(Served(product, *SMALL))
    tree = model.source_tree(4, 10) | {b"large": File(noise(2 * MIB))}
    served.push(model.write(tree, tmp_path / "tree"), "urn:test:tree")
    inner = served.upload(b"in a referenced directory")
    directory = storage.Directory(files=[storage.FileNode(name=b"a", digest=inner)])
    kept = [served.upload(each) for each in (b"main", b"referenced", directory.SerializeToString())]
    served.associate(
        "Blob",
        kept[0],
        "urn:test:blob",
        references_blobs=[kept[1]],
        references_directories=[kept[2]],
    )
    loose = served.upload(b"never pushed")
    urls = [origin.add(f"f{n}", noise(3 * MIB, n)) for n in range(12)]
    promised = served.fetch("Blob", urls[0])
    assert promised.HasField("expires_at")
    served.kill()
    served.start()
    for number, url in enumerate(urls[1:]):
        assert not served.fetch("Blob", url).HasField("expires_at")
        served.upload(noise(400 * KIB, number))
        assert disk_use(served.store) < 32 * MIB
    assert all(map(served.has, (*kept, inner, promised.digest)))
    assert not served.has(loose)
    assert not served.has(digest_of(noise(3 * MIB, 1)))
    assert served.read(served.fetched("Blob", urls[1])) == noise(3 * MIB, 1)
    assert not model.differences(
        product.mount("urn:test:tree", "--remote", served.remote).path, tree
    )


def test_a_full_store_says_so_until_a_push_is_replaced(product, stack, origin, tmp_path):
    served = stack(Served(product, *SMALL))
    served.associate("Blob", served.upload(noise(12 * MIB)), "urn:test:one", "urn:test:two")
    with failing("RESOURCE_EXHAUSTED"):
        served.upload(noise(6 * MIB))
    with failing("RESOURCE_EXHAUSTED"):
        served.fetch("Blob", origin.add("large", noise(6 * MIB)))
    path = model.write(model.source_tree(4, 20, 100 * KIB), tmp_path / "tree")
    assert "RESOURCE_EXHAUSTED" in product.fails("push", path, "urn:x", "--remote", served.remote)
    served.associate("Blob", digest_of(b""), "urn:test:one")
    with failing("RESOURCE_EXHAUSTED"):
        served.upload(noise(6 * MIB))
    served.associate("Blob", digest_of(b""), "urn:test:two")
    served.push(path, "urn:x")


def test_a_lost_file_is_fetched_again(served, origin):
    url = origin.add("lost", noise(MIB, "lost"))
    digest = served.fetched("Blob", url)
    next(served.store.glob(f"blobs/*{digest.hash}*")).unlink()
    assert served.read(served.fetched("Blob", url)) == noise(MIB, "lost")


def test_sigterm_lets_a_write_finish_and_metrics_count(product, stack):
    port = free_port()
    served = stack(Served(product, "--metrics", port))
    served.upload(b"counted")
    data, go_on = noise(2 * MIB), threading.Event()

    def requests():
        yield WriteRequest(resource_name=f"uploads/1/blobs/{name_of(digest_of(data))}", data=data)
        go_on.wait(60)
        yield WriteRequest(write_offset=len(data), finish_write=True)

    call = served.write(requests(), how="future")
    wait_until(lambda: metrics_at(port)["fsmount_server_store_bytes"] > len(data), "the data")
    assert metrics_at(port)['fsmount_server_calls_total{code="OK",method="Write"}'] == 1
    served.process.send_signal(signal.SIGTERM)
    wait_until(lambda: not is_listening(served.port), "the server to stop listening")
    go_on.set()
    assert call.result().committed_size == len(data)
    assert served.process.wait(30) == 0
    served.start()
    assert served.read(digest_of(data)) == data


def test_a_second_signal_does_not_wait(product, stack):
    served, go_on = stack(Served(product)), threading.Event()

    def requests():
        name = f"uploads/1/blobs/{name_of(digest_of(bytes(2 * MIB)))}"
        yield WriteRequest(resource_name=name, data=bytes(MIB))
        go_on.wait(60)

    call = served.write(requests(), how="future")
    wait_until(lambda: any(served.store.glob("drafts/*")), "the write")
    served.process.send_signal(signal.SIGINT)
    wait_until(lambda: not is_listening(served.port), "the server to stop listening")
    served.process.send_signal(signal.SIGINT)
    assert served.process.wait(10) == -signal.SIGINT
    assert call.exception()
    go_on.set()


def test_a_signal_ends_the_wait_for_a_silent_upstream(product, stack):
    silent = stack(socket.create_server((LOOPBACK, 0)))
    upstream = f"grpc://{LOOPBACK}:{silent.getsockname()[1]}"
    server = stack(product.popen("serve", "--listen=0", "--store=store", "--upstream", upstream))
    stack(silent.accept()[0])
    server.terminate()
    assert server.wait(10) == -signal.SIGTERM


def test_a_store_or_port_that_cannot_be_used(served, product, tmp_path):
    def refusal(store, port=0):
        return product.fails("serve", "--listen", port, "--store", store)

    assert "another server" in refusal(served.store)
    assert "already in use" in refusal(tmp_path / "new", served.port)
    (tmp_path / "new/index.sqlite").write_bytes(noise(5000))
    assert "not a database" in refusal(tmp_path / "new")
    (tmp_path / "new/fsmount-store.json").write_text('{"format": 2}')
    assert "upgrade" in refusal(tmp_path / "new")
    (tmp_path / "other/drafts").mkdir(parents=True)
    assert "something else" in refusal(tmp_path / "other")
