"""Certificates for a fake server and its client."""

import grpc
import trustme

from tests.support.environment import LOOPBACK


class Authority:
    """Writes `NAME-ca`, `NAME-cert` and `NAME-key` for a client."""

    def __init__(self, directory, name):
        self.ca = trustme.CA()
        client = self.ca.issue_cert("client.test")
        self.ca.cert_pem.write_to_path(directory / f"{name}-ca")
        client.cert_chain_pems[0].write_to_path(directory / f"{name}-cert")
        client.private_key_pem.write_to_path(directory / f"{name}-key")

    def server(self, host=LOOPBACK, *, is_mutual=False):
        own = self.ca.issue_cert(host)
        pair = (own.private_key_pem.bytes(), own.cert_chain_pems[0].bytes())
        clients = self.ca.cert_pem.bytes() if is_mutual else None
        return grpc.ssl_server_credentials([pair], clients, is_mutual)
