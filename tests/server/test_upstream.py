"""An upstream that misbehaves."""

from tests.support.fake_reapi.server import FakeReapi
from tests.support.model import MIB, noise
from tests.support.served import Served, failing


def test_wrong_bytes_are_not_passed_on(product, stack):
    upstream = stack(FakeReapi())
    served = stack(Served(product, "--upstream", upstream.remote))
    digest = upstream.add_blob(noise(3 * MIB))
    assert served.read(digest) == noise(3 * MIB)
    for wrong in (noise(3 * MIB)[:-1] + b"!", noise(3 * MIB)[:MIB]):
        upstream.blobs[digest.hash] = wrong
        with failing("DATA_LOSS"):
            served.read(digest)


def test_a_refusal_names_the_options_for_the_upstream(product, stack):
    upstream = stack(FakeReapi(token="secret"))
    said = product.fails("serve", "--listen=0", "--store=store", "--upstream", upstream.remote)
    assert "--upstream-header" in said
