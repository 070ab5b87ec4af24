"""A TUF repository from upload to mount, and what must be refused on the way."""

import json
import shutil
from datetime import UTC, datetime

from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Metadata

from cas.sources.artifacts.tuf_keys import own_key
from cas.sources.artifacts.tuf_publisher import TufPublisher
from tests.support.environment import shared_file
from tests.support.product import assert_unreadable


def test_from_upload_to_mount_and_a_tampered_blob(tuf_shop):
    shop = tuf_shop
    newest = shop.upload(2)
    kernel = shop.update()["kernel"]
    assert kernel["artifact_store"]["artifact_group_name"] == newest
    blob = shop.store / "blobs" / kernel["merkle"]
    blob.write_text("kernel X")
    mounted = shop.product.mount(shop.source)
    assert (mounted / "s/app/bin/app").read_text() == "program"
    assert_unreadable(mounted / "s/app/../kernel")
    said = f"blob {kernel['merkle']}: merkle root mismatch"
    assert said in mounted.log()
    assert said in shop.product.fails("artifacts", "fetch")
    assert not (shop.home / "artifacts/blobs" / blob.name).exists()
    blob.write_text("kernel 2")
    assert (mounted / "s/kernel").read_text() == "kernel 2"


def test_a_rollback_is_refused_by_the_metadata_or_else_by_the_lock(tuf_shop):
    shop = tuf_shop
    shutil.copytree(shop.store, shop.home / "old")
    shop.upload(2)
    shop.update()
    shop.server.directory = shop.home / "old"
    assert "version rollback in TUF metadata: New timestamp version 1" in shop.update_fails()
    shutil.rmtree(shop.home / ".local/state")  # As on another machine.
    assert "version rollback: it has version 1" in shop.update_fails()


def test_expired_metadata_is_refused_until_it_is_signed_again(tuf_shop):
    shop = tuf_shop
    timestamp = Metadata.from_file(shop.store / "timestamp.json")
    timestamp.signed.expires = datetime(2020, 1, 1, tzinfo=UTC)
    timestamp.sign(own_key(shop.home / "keys", "timestamp"))
    timestamp.to_file(shop.store / "timestamp.json")
    assert "expired TUF metadata: timestamp.json is expired" in shop.update_fails()
    shop.product.run("artifacts", "upload", "store", "--tuf-keys", "keys")
    assert shop.update()["kernel"]["attributes"] == {"build": 1}


def test_groups_that_were_not_signed_are_neither_read_nor_signed(tuf_shop):
    for path in (tuf_shop.store / "targets").iterdir():
        path.write_text(path.read_text().replace('"build": 1', '"build": 7'))
    assert "artifact_groups.json is not the file that was signed" in tuf_shop.update_fails()
    assert "not signing" in tuf_shop.product.fails(*tuf_shop.upload_command(2))


def test_an_upload_drops_no_groups_for_a_stale_or_lost_file(tuf_shop):
    shop = tuf_shop
    shop.upload(2)
    shutil.copy(shop.store / "1.targets.json", shop.store / "2.targets.json")
    assert "2.targets.json is older than" in shop.product.fails(*shop.upload_command(3))
    (shop.store / "timestamp.json").unlink()
    assert "has lost its timestamp.json" in shop.product.fails(*shop.upload_command(3))


def test_trust_starts_at_the_given_root(tuf_shop):
    shop = tuf_shop
    TufPublisher(shop.home / "app", shop.home / "other-keys", 60)
    assert "no signature that the trusted" in shop.update_fails("--trusted-root=s=app/root.json")
    del shop.location["root"]
    shop.write_spec()
    assert "no trusted root" in shop.update_fails()
    for options, said in (((), "--tuf-keys"), (("--tuf-keys", "other-keys"), "0 of the 1 keys")):
        shop.upload_options = options
        assert said in shop.product.fails(*shop.upload_command(2))


def test_a_root_as_fuchsia_writes_it_is_understood(tuf_shop):
    said = tuf_shop.update_fails(f"--trusted-root=s={shared_file('data/tuf/9.root.json')}")
    assert "timestamp.json has no signature that the trusted root accepts" in said


def test_keys_can_be_rotated_and_old_versions_go(tuf_shop):
    shop, keys = tuf_shop, tuf_shop.home / "keys"
    publisher = TufPublisher(shop.store, keys, 3600)
    for number in range(12):
        publisher.publish(publisher.groups + b" " * (number // 2))
    assert len(list(shop.store.glob("*.targets.json"))) == 8
    assert len(list((shop.store / "targets").iterdir())) == 5

    root, new = Metadata.from_file(shop.store / "root.json"), CryptoSigner.generate_ecdsa()
    root.signed.revoke_key(root.signed.roles["timestamp"].keyids[0], "timestamp")
    root.signed.add_key(new.public_key, "timestamp")
    root.signed.version = 2
    root.sign(own_key(keys, "root"))
    root.to_file(shop.store / "2.root.json")
    (keys / "new.pem").write_bytes(new.private_bytes)
    shop.upload(2)
    assert shop.update()["kernel"]["attributes"] == {"build": 2}
    assert json.loads(shop.lock.read_text())["store_versions"] == {"s": 2}
