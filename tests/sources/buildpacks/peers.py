"""A real docker-registry on loopback, a server of tokens that it accepts, and skopeo."""

import base64
import json
import os
import re
import shutil
import subprocess
import time
from urllib.parse import parse_qs, urlsplit

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding

from tests.support.environment import LOOPBACK, ROOT, free_port, is_listening, require, wait_until
from tests.support.web import WebServer

USER, PASSWORD = "tester", "open sesame"
HTPASSWD = f"{USER}:$2b$04$.pTAXpt2aY9tWj0d2FI88OsAzS6El6CrhdjsaUOUWtHn1dJlQ0dbm\n"
AUTH = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


def skopeo(*arguments):
    require(shutil.which("skopeo"), "skopeo")
    done = subprocess.run(["skopeo", "--insecure-policy", *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


class Registry:
    def __init__(self, directory, http=None, **settings):
        self.directory = directory
        self.port = free_port()
        self.host = f"{LOOPBACK}:{self.port}"
        self._settings = settings | {
            "version": "0.1",
            "log": {"level": "error"},
            "storage": {"filesystem": {"rootdirectory": str(directory)}},
            "http": {"addr": self.host, **(http or {})},
        }

    def __enter__(self):
        places = f"{ROOT}/.peers/docker-registry/usr/bin:{os.environ['PATH']}"
        program = shutil.which("docker-registry", path=places)
        require(program, "docker-registry")
        self.directory.mkdir()
        (self.directory / "config.yml").write_text(json.dumps(self._settings))
        with (self.directory / "log").open("w") as log:
            command = [program, "serve", self.directory / "config.yml"]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: is_listening(self.port), "docker-registry to listen")
        return self

    def stop(self):
        self._process.kill()
        self._process.wait()

    def __exit__(self, *_):
        self.stop()

    def copy_in(self, source, name, *options):
        skopeo("copy", *options, "--dest-tls-verify=false", source, f"docker://{self.host}/{name}")
        return f"{self.host}/{name}"

    def requests(self, pattern):
        return re.findall(f'"{pattern}', (self.directory / "log").read_text())

    def downloads(self):
        return self.requests(r"GET /v2/\S+/blobs/(sha256:\w+)")


class TokenServer(WebServer):
    """Lets USER do anything, and others nothing."""

    def __init__(self, directory):
        super().__init__()
        authority = trustme.CA()
        authority.cert_pem.write_to_path(directory / "tokens.pem")
        own = authority.issue_cert("tokens.test", key_type=trustme.KeyType.RSA)
        self._key = serialization.load_pem_private_key(own.private_key_pem.bytes(), None)
        self._certificate = x509.load_pem_x509_certificate(own.cert_chain_pems[0].bytes())
        self.settings = {
            "realm": f"{self.url}/token",
            "service": "registry, under test",
            "issuer": "tokens",
            "rootcertbundle": str(directory / "tokens.pem"),
        }
        self.issued = 0
        self.expired = 0  # So many of the next tokens are no good.

    def answer(self, exchange):
        asked = parse_qs(exchange.body().decode() or urlsplit(exchange.path).query)
        is_refresh = asked.get("refresh_token") == [PASSWORD]
        if not is_refresh and exchange.headers["Authorization"] != f"Basic {AUTH}":
            return exchange.reply(401)
        kind, name, actions = asked["scope"][0].split(":")
        self.issued += 1
        self.expired -= 1
        der = self._certificate.public_bytes(serialization.Encoding.DER)
        header = {"typ": "JWT", "alg": "RS256", "x5c": [base64.b64encode(der).decode()]}
        claims = {
            "iss": "tokens",
            "aud": asked["service"][0],
            "exp": int(time.time()) + (-600 if self.expired >= 0 else 600),
            "access": [{"type": kind, "name": name, "actions": actions.split(",")}],
        }
        signed = b".".join(_encoded(json.dumps(part).encode()) for part in (header, claims))
        token = (
            signed + b"." + _encoded(self._key.sign(signed, padding.PKCS1v15(), hashes.SHA256()))
        )
        answer = {"access_token" if is_refresh else "token": token.decode()}
        return exchange.reply(200, json.dumps(answer).encode())


def _encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")
