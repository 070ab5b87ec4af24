"""Configs for `cnb package`, and images as other tools write them."""

import gzip
import hashlib
import io
import json
import tarfile

LAYERS = "io.buildpacks.asset.layers"
MANIFEST = "application/vnd.oci.image.manifest.v1+json"


def digest_of(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def write_config(directory, contents, more=""):
    text = ""
    for data in contents:
        name = digest_of(data)[7:23]
        (directory / name).write_bytes(data)
        text += f'[[assets]]\nuri = "{name}"\ndigest = "{digest_of(data)}"\n'
    (directory / "asset.toml").write_text(text + more)


def tar_of(files):
    """A string stands for a symlink."""
    output = io.BytesIO()
    with tarfile.open(fileobj=output, mode="w") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            if isinstance(data, str):
                entry.type, entry.linkname, data = tarfile.SYMTYPE, data, b""
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return output.getvalue()


def layer_of(*contents):
    return tar_of({f"cnb/assets/{digest_of(data)}": data for data in contents})


def config_of(labels, layers):
    return {
        "architecture": "amd64",
        "os": "linux",
        "config": {"Labels": {name: json.dumps(value) for name, value in labels.items()}},
        "rootfs": {"type": "layers", "diff_ids": list(map(digest_of, layers))},
    }


class Layout:
    def __init__(self, path):
        self.path = path
        (path / "blobs/sha256").mkdir(parents=True, exist_ok=True)
        (path / "oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')

    def blob(self, digest):
        return self.path / "blobs" / digest.replace(":", "/")

    def put(self, media_type, content):
        data = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.blob(digest_of(data)).write_bytes(data)
        return {"mediaType": media_type, "digest": digest_of(data), "size": len(data)}

    def image(self, labels, layers=(), compress=gzip.compress):
        manifest = {
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "config": self.put(
                "application/vnd.oci.image.config.v1+json", config_of(labels, layers)
            ),
            "layers": [
                self.put("application/vnd.oci.image.layer.v1.tar+gzip", compress(layer))
                for layer in layers
            ],
        }
        return self.put(MANIFEST, manifest)

    def cache(self, *contents):
        """All in one layer."""
        layer = layer_of(*contents)
        listed = [{"digest": digest_of(data)} for data in contents]
        return self.image({LAYERS: {digest_of(layer): listed}}, [layer])

    def index(self, *descriptors):
        index = {"schemaVersion": 2, "manifests": descriptors}
        (self.path / "index.json").write_text(json.dumps(index))
        return self.path
