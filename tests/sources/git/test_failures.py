"""A mistake fails at once, and an outage is waited out."""

import re
import socket
import struct

import pytest
import trustme

from cas.errors import DeniedError, UnavailableError
from cas.sources.git.address import Address
from cas.sources.git.failures import failure
from tests.support.environment import LOOPBACK
from tests.support.git import GitDaemon, GitHttp
from tests.support.model import File

ACCESS = "fatal: unable to access 'https://certificates.test/timeout.git/': "
UNREAD = "\r\nfatal: Could not read from remote repository.\n\nPlease make sure you have the\n"


class Faltering(GitHttp):
    """Meets each request with the next of `faults`: a status, "reset", or None for an answer."""

    faults = iter(())

    def answer(self, exchange):
        if (fault := next(self.faults, None)) is None:
            return super().answer(exchange)
        exchange.body()
        if fault != "reset":
            return exchange.reply(fault, b"backend not found", {"Content-Type": "text/plain"})
        exchange.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        exchange.close_connection = True
        return exchange.connection.close()


def test_outages_are_waited_out_at_every_step(product, stack, served, repository):
    repository.commit({b"a": File(b"a")})
    host = stack(Faltering(served))
    host.faults = iter([503, 429, "reset", 500, None, 502, None, None, 429, None, *["reset"] * 2])
    assert product.run("cat", f"{host.url}/repo.git", "a").stdout == b"a"
    assert not list(host.faults)


def test_mistakes_fail_at_once(product, stack, served, host, url, repository):
    def cause(source, **env):
        return product.fails("ls", source, "--timeout", 600, env=env, timeout=60)

    repository.commit({b"a": File(b"a")})
    secure = stack(GitHttp(served, trustme.CA().issue_cert(LOOPBACK))).url + "/repo.git"
    assert "not found" in cause(f"{host.url}/absent.git")
    assert "not exported" in cause(f"{stack(GitDaemon(served)).url}/absent.git")
    assert "certificate" in cause(secure)
    assert re.search("CA|trust anchors", cause(secure, GIT_SSL_CAINFO="/absent"))
    assert cause(secure, GIT_SSL_CERT="/absent", GIT_SSL_NO_VERIFY="1")
    assert cause(url.replace("http:", "https:"))
    assert "absent" in cause("git+absent::address")
    for text, expected in (
        ("[core\n", "bad config line 1"),
        ("[http]\nsslVerify = maybe\n", "bad boolean"),
        ("[protocol]\nversion = 9\n", "protocol.version"),
    ):
        (product.home / ".gitconfig").write_text(text)
        assert expected in cause(url)


def test_an_unknown_host_fails_at_once(product):
    said = "ssh: Could not resolve hostname absent.test: Name or service not known"
    env = {"GIT_SSH_COMMAND": f"echo {said} >&2; exit 255; :"}
    assert said in product.fails("ls", "absent.test:a", "--timeout", 600, env=env, timeout=60)


@pytest.mark.parametrize(
    "said",
    [
        "fatal: could not read Username for 'https://host.test': terminal prompts disabled",
        "fatal: unable to get password from user",
    ],
)
def test_a_missing_login_in_the_words_of_any_git(said):
    error = failure(said, Address.parse("https://host.test/a"), has_answered=True, has_policy=False)
    assert isinstance(error, DeniedError)
    assert "set up a git credential helper" in str(error)


def is_waited_out(said, has_answered=False):
    address = Address.parse("https://certificates.test/timeout.git")
    error = failure(said, address, has_answered=has_answered, has_policy=False)
    return isinstance(error, UnavailableError)


@pytest.mark.parametrize(
    "said",
    [
        ACCESS + "Failed to connect to certificates.test port 443: Couldn't connect to server",
        ACCESS + "gnutls_handshake() failed: The TLS connection was non-properly terminated.",
        ACCESS + "Received HTTP code 503 from proxy after CONNECT",
        "ssh: connect to host certificates.test port 22: Connection refused" + UNREAD,
        "ssh: Could not resolve hostname a: Temporary failure in name resolution" + UNREAD,
        "kex_exchange_identification: Connection closed by remote host" + UNREAD,
        "fatal: unable to connect to certificates.test:\na[0: ::1]: errno=No route to host",
        UNREAD,
    ],
)
def test_what_is_an_outage(said):
    assert is_waited_out(said)


@pytest.mark.parametrize(
    "said",
    [
        ACCESS + "Could not resolve host: certificates.test",
        "fatal: unable to look up certificates.test (port 9418) (Name or service not known)",
        "FATAL: R any timeout.git me DENIED by fallthru" + UNREAD,
        "Unable to negotiate with ::1 port 22: no matching host key type found" + UNREAD,
    ],
)
def test_what_is_an_outage_only_where_it_has_worked(said):
    assert (is_waited_out(said), is_waited_out(said, has_answered=True)) == (False, True)
