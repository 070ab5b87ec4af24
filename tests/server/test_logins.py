"""A private origin behind a server, with the login of git's credential helper."""

import base64

import pytest

from cas.clients.reapi.remote import Address, Remote
from cas.errors import InputError
from tests.support.environment import LOOPBACK, RefusingPort
from tests.support.git import GitHttp, Repository
from tests.support.model import File
from tests.support.product import Mounted
from tests.support.served import Served

TREE = {b"a": File(b"private")}


def basic(password):
    return "Basic " + base64.b64encode(f"job:{password}".encode()).decode()


def give_login(product, password):
    """Sets up a helper that has this for every host. Returns the file of what it was asked."""
    asked = product.home / "asked"
    script = f"echo $1 >>{asked}; echo username=job; echo password={password}"
    (product.home / ".gitconfig").write_text(f'[credential]\nhelper = "!f() {{ {script}; }}; f"\n')
    return asked


@pytest.fixture
def host(stack, tmp_path):
    host = stack(GitHttp(tmp_path / "git"))
    host.authorization = basic("first-secret")
    return host


@pytest.fixture
def url(host, tmp_path):
    Repository(tmp_path / "git/repo.git").commit(TREE)
    return f"{host.url}/repo.git"


def test_each_refusal_names_its_remedy(served, product, url):
    command = "cat", url, "a", "--remote", served.remote
    assert "--forward-login, or -q http_header:Authorization=" in product.fails(*command)
    assert "helper has no login" in product.fails(*command, "--forward-login")
    asked = give_login(product, "wrong")
    assert "--forward-login" in product.fails(*command)
    header = "-q", f"http_header:Authorization={basic('first-secret')}"
    assert product.run(*command, *header, "--forward-login").stdout == b"private"
    assert not asked.exists()
    assert "gave a login that was refused" in product.fails(*command, "--forward-login")
    assert set(asked.read_text().split()) == {"get"}


def test_a_mount_forwards_the_login_of_the_moment_and_keeps_none(
    served, product, config, stack, host, url, tmp_path
):
    give_login(product, "first-secret")
    config(f'remote = "{served.remote}"\nforward_login = true\nsources.app = "{url}"')
    proxy = f"http://{LOOPBACK}:{stack(RefusingPort())}"
    mounted = product.mount(env={"grpc_proxy": proxy})
    assert (mounted / "app/a").read_bytes() == b"private"

    host.authorization = basic("second-secret")
    give_login(product, "second-secret")
    Repository(tmp_path / "git/repo.git").commit({b"a": File(b"newer")})
    product.run("refresh", mounted.path)
    assert (mounted / "app/a").read_bytes() == b"newer"

    kept = [repr(mounted.status()).encode(), served.log.read_bytes()]
    mounted.unmount()
    folders = served.store, product.cache, product.home / ".local", product.home / ".config"
    kept += [path.read_bytes() for each in folders for path in each.rglob("*") if path.is_file()]
    for secret in ("second-secret", basic("second-secret").split()[1]):
        assert not any(secret.encode() in each for each in kept)


def test_only_the_address_that_wants_a_login_gets_it(served, product, origin, url):
    asked, seen = give_login(product, "first-secret"), []
    origin.intercept = lambda exchange: seen.append(exchange.headers["Authorization"])
    options = "--remote", served.remote, "--forward-login"
    assert product.run("cat", origin.add("open.txt", b"open"), "open.txt", *options).stdout
    assert not asked.exists()
    done = product.run("cat", f"{origin.url}/gone.git", "a", "--mirror", url, *options)
    assert (done.stdout, set(seen)) == (b"private", {None})


def test_a_forwarded_login_stops_working_once_it_is_revoked(product, stack, host, url, tmp_path):
    served = stack(Served(product, "--allow-origin", LOOPBACK, "--max-age", "0"))
    commit = Repository(tmp_path / "git/repo.git").git("rev-parse", "main").strip()
    give_login(product, "first-secret")
    command = "cat", url, "a", "--ref", commit, "--remote", served.remote, "--forward-login"
    assert product.run(*command).stdout == b"private"
    host.authorization = basic("another")
    assert "refuses the credentials" in product.fails(*command, "--cache-dir", "empty")


@pytest.mark.parametrize(
    ("text", "is_private"),
    [
        ("grpcs://cas.invalid", True),
        ("grpc://127.0.0.2:1", True),
        ("grpc://[::1]:1", True),
        ("grpc://LocalHost:1", True),
        ("unix:/socket", True),
        ("grpc://cas.invalid", False),
        ("grpc://127.0.0.1.invalid:1", False),
        ("grpc://localhost.invalid:1", False),
        ("grpc://192.0.2.1:1", False),
    ],
)
def test_a_login_is_forwarded_only_over_tls_or_loopback(text, is_private):
    address, local = Address.parse(text), Remote(Address.parse("unix:/cas"), forward_login=True)
    for make in (
        lambda: Remote(address, forward_login=True),
        lambda: local.with_assets(Remote(address)).asset_service,
    ):
        if is_private:
            assert make().forward_login
        else:
            with pytest.raises(InputError, match="only over TLS or loopback"):
                make()


def test_a_clone_forwards_the_login(served, product, host, url):
    give_login(product, "first-secret")
    command = "clone", url, "app", "--remote", served.remote, "--no-prefetch"
    assert "--forward-login" in product.fails(*command)
    product.run(*command, "--forward-login", "--wait")
    mounted, asked = product.adopt(Mounted(product, product.home / "app")), len(host.requests)
    assert ((mounted / "a").read_bytes(), len(host.requests)) == (b"private", asked)
