"""A real `fsmount keep serve` on loopback."""

import json
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import trustme
import urllib3

from tests.support.environment import LOOPBACK
from tests.support.fake_keep import TOKEN


class KeepServer:
    def __init__(self, product, *options, store=None, tls=False):
        self._product = product
        self.store = store or Path(tempfile.mkdtemp(dir=product.home)) / "store"
        self._options = [*options]
        self._trusted = None
        if tls:
            authority, pem = trustme.CA(), self.store.with_name("server.pem")
            authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(pem)
            self.trust(authority)
            self._options += ["--tls-cert", pem, "--tls-key", pem]

    def __enter__(self):
        command = ["keep", "serve", "--listen", f"{LOOPBACK}:0", "--store", self.store]
        self._process = self._product.popen(*command, *self._options, stdout=subprocess.PIPE)
        self.pid = self._process.pid
        self.url = self._process.stdout.readline().decode().split()[-1]
        self.port = urlsplit(self.url).port
        self.environment = {
            "ARVADOS_API_HOST": self.url.removeprefix("https://"),
            "ARVADOS_API_TOKEN": TOKEN,
            "ARVADOS_API_HOST_INSECURE": "1",
        }
        return self

    def trust(self, authority):
        self._trusted = authority.cert_pem.bytes().decode()

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()

    def __exit__(self, *_):
        self.kill()

    def request(self, method, path, body=None, token=TOKEN, **headers):
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        trust = {"ca_cert_data": self._trusted} if self._trusted else {}
        with urllib3.PoolManager(retries=False, **trust) as pool:
            return pool.request(method, self.url + path, body=body, headers=headers)

    def put_block(self, data):
        return self.request("POST", "/", data).data.decode().strip()

    def save(self, manifest, uuid=None, **options):
        method, path = ("PUT", f"/{uuid}") if uuid else ("POST", "")
        body = json.dumps({"manifest_text": manifest})
        return self.request(method, f"/arvados/v1/collections{path}", body, **options)

    def create(self, manifest):
        return self.save(manifest).json()

    def put(self, path, *options):
        done = self._product.run("keep", "put", path, *options, env=self.environment)
        return done.stdout.decode().strip()

    def blocks(self):
        return {path.name for path in self.store.glob("blocks/*/*")}
