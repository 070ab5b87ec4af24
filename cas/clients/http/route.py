"""Proxy and TLS settings that a caller has for one URL, in place of the environment's."""

import os
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from urllib3.util import create_urllib3_context

from cas.errors import InputError

_SYSTEM_AUTHORITIES = "/etc/ssl/certs"


class Route(NamedTuple):
    """The defaults leave everything to the environment. All the files are PEM."""

    proxy: str | None = None  # Empty for none.
    verify: bool = True
    authorities_file: str | None = None
    authorities_folder: str | None = None
    certificate: str | None = None
    key: str | None = None  # If it is not in the certificate's file.

    def tls_context(self) -> ssl.SSLContext:
        """Blocks."""
        context = create_urllib3_context(
            cert_reqs=ssl.CERT_REQUIRED if self.verify else ssl.CERT_NONE
        )
        # As curl has it. urllib3's defaults are stricter, and differ from one Python to the next.
        context.verify_flags = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.hostname_checks_common_name = True
        if self.verify:
            self._trust(context)
        if self.certificate:
            with _loading(f"the client certificate {self.certificate} and its key"):
                context.load_cert_chain(self.certificate, self.key, self._refuse_passphrase)
        return context

    def _trust(self, context: ssl.SSLContext) -> None:
        if self.authorities_file:
            with _loading(f"the authorities in {self.authorities_file}"):
                context.load_verify_locations(self.authorities_file)
        if folder := self.authorities_folder:
            with _loading(f"the authorities in {folder}"):
                # OpenSSL would see only those with hashed names. conda's git names a file here.
                for path in [folder] if os.path.isfile(folder) else Path(folder).iterdir():
                    with suppress(OSError):
                        context.load_verify_locations(path)
        if not self.authorities_file and not folder:
            _trust_the_usual(context)

    def _refuse_passphrase(self) -> NoReturn:
        raise InputError(f"the key in {self.key or self.certificate} needs a passphrase")


Routes = Callable[[str], Route]


def _trust_the_usual(context: ssl.SSLContext) -> None:
    if named := os.environ.get("CURL_CA_BUNDLE") or os.environ.get("SSL_CERT_FILE"):
        with _loading(f"the authorities in {named}"):
            context.load_verify_locations(named)
    context.load_default_certs()
    # conda's Python knows only its own, and so none that a company has added to the system's.
    if not os.environ.get("SSL_CERT_DIR"):
        context.load_verify_locations(capath=_SYSTEM_AUTHORITIES)


@contextmanager
def _loading(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "not PEM, or not a pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"cannot load {what}: {cause}") from None
