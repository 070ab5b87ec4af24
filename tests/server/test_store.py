"""The local store, beside a full disk, damage and other threads."""

import io
import os
import subprocess
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from cas.digest import SHA256
from cas.server.reapi.directory import claimed
from cas.server.reapi.index import Index
from cas.server.reapi.local import LocalStore
from cas.server.reapi.store import BlobWriter
from cas.server.reapi.uploads import Uploads
from tests.support.environment import LOOPBACK, require
from tests.support.model import MIB, noise
from tests.support.served import Served, digest_of, failing


@pytest.fixture
def store(tmp_path, stack):
    stack(claimed(tmp_path))
    return stack(closing(LocalStore(tmp_path, 4 * MIB)))


def add(store, data):
    return BlobWriter(store, SHA256).add(data)


def test_a_disk_smaller_than_the_limit(product, origin):
    require(os.geteuid() == 0, "root")
    served = Served(product, "--allow-origin", LOOPBACK)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24M", "none", served.store], check=True)
    try:
        with served:
            served.associate("Blob", served.upload(b"pushed"), "urn:test:kept")
            for number in range(10):
                url = origin.add(f"f{number}", noise(4 * MIB, number))
                assert served.fetched("Blob", url) == digest_of(noise(4 * MIB, number))

            large_zip = io.BytesIO()
            with zipfile.ZipFile(large_zip, "w") as archive:
                archive.writestr("large", noise(25 * MIB))
            with failing("RESOURCE_EXHAUSTED"):
                served.fetch("Directory", origin.add("large.zip", large_zip.getvalue()))

            def fill():
                with pytest.raises(OSError, match="No space"):
                    (served.store / os.urandom(4).hex()).write_bytes(bytes(24 * MIB))

            fill()
            assert served.read(served.upload(noise(MIB))) == noise(MIB)
            fill()
            assert served.read(served.fetched("Blob", "urn:test:kept")) == b"pushed"
            served.process.terminate()
            assert served.process.wait(30) == 0
    finally:
        subprocess.run(["umount", "--lazy", served.store], check=True)


def test_what_is_found_during_an_eviction_stays(store, monkeypatch):
    oldest, _ = add(store, noise(MIB)), add(store, noise(2 * MIB))
    missing, least_used = [], Index.least_used
    asking = threading.Thread(target=lambda: missing.extend(store.missing([oldest])))

    def ask_once_it_is_chosen(index, count):
        chosen = least_used(index, count)
        if asking.ident is None:
            asking.start()
            asking.join(0.2)  # It may have to wait for the eviction.
        return chosen

    monkeypatch.setattr(Index, "least_used", ask_once_it_is_chosen)
    add(store, noise(MIB, "new"))
    asking.join()
    assert missing == store.missing([oldest])


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 5)])
def test_a_damaged_file_is_missing_and_gives_its_room_back(store, tmp_path, damage):
    for data in (noise(3 * MIB), noise(3 * MIB, "other")):
        digest = add(store, data)
        damage(*(tmp_path / "blobs").iterdir())
        assert store.missing([digest]) == [digest]
    small = add(store, noise(MIB))
    damage(*(tmp_path / "blobs").iterdir())
    add(store, noise(MIB))
    assert b"".join(store.read(small)) == noise(MIB)
    assert store.bytes_used() < 1.5 * MIB


def test_the_status_of_a_write_waits_while_it_is_being_stored():
    storing, stored = threading.Event(), threading.Event()
    uploads = Uploads(
        SimpleNamespace(write_many=lambda _: (storing.set(), stored.wait(30)), drafts=Path())
    )

    def write():
        with uploads.resume("name", SHA256.digest_of(b"data"), 0) as upload:
            upload.write(b"data")
            upload.finish()

    with ThreadPoolExecutor() as threads:
        threads.submit(write)
        assert storing.wait(30)
        status = threads.submit(uploads.resumable_size, "name")
        assert not wait([status], 0.1).done
        stored.set()
        assert status.result() == 0
