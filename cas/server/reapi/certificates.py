"""The server's TLS files, which can be replaced while it listens."""

import ssl
from typing import Any

from cas.clients.reapi.connection import grpc, read_pem
from cas.errors import InputError
from cas.server.exposure import Exposure
from cas.util.linux import memory_file


class Certificates:
    """Gives gRPC the files that were read last. Connections that are open keep their own."""

    def __init__(self, exposure: Exposure) -> None:
        self._exposure = exposure
        self._unused: list[Any] = []

    def credentials(self) -> grpc.ServerCredentials:
        needs_client = bool(self._exposure.client_authority)
        return grpc.dynamic_ssl_server_credentials(self._read(), self._take, needs_client)

    def reload(self) -> None:
        self._unused[:] = [self._read()]

    def _take(self) -> Any:
        """gRPC calls this for each connection, and takes None for no change."""
        try:
            return self._unused.pop()
        except IndexError:
            return None

    def _read(self) -> Any:
        exposure = self._exposure
        key, chain = read_pem(exposure.key) or b"", read_pem(exposure.certificate) or b""
        authority = read_pem(exposure.client_authority)
        # gRPC would take bad ones without a word, and then fail each handshake.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.set_ciphers("ALL:@SECLEVEL=0")  # How strong they must be is for gRPC to say.
        what = f"{exposure.certificate} with {exposure.key}"
        try:
            with memory_file("pair") as pair:
                pair.write(chain + b"\n" + key)
                pair.flush()
                context.load_cert_chain(f"/proc/self/fd/{pair.fileno()}", password="")
            if authority:
                what = str(exposure.client_authority)
                context.load_verify_locations(cadata=authority.decode("ascii", errors="ignore"))
        except ssl.SSLError:
            raise InputError(
                f"cannot use {what}; the TLS files must be valid, and the key unencrypted and "
                "the certificate's own"
            ) from None
        return grpc.ssl_server_certificate_configuration([(key, chain)], authority)
