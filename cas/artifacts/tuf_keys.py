"""A publisher's private keys: PEM files in one directory."""

from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from securesystemslib.signer import CryptoSigner, SSlibKey
from tuf.api.metadata import Root

from cas.durable import write_whole
from cas.errors import InputError
from cas.text import read_saved_text

_MAX_KEY_BYTES = 64 << 10


def _load(path: Path) -> CryptoSigner:
    try:
        return CryptoSigner(load_pem_private_key(read_saved_text(path, _MAX_KEY_BYTES), None))
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path} is not a private key in PEM without a password") from None


def own_key(folder: Path, role: str) -> CryptoSigner:
    """`ROLE.pem`, which is made if it is not there."""
    path = folder / f"{role}.pem"
    if not path.exists():
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(path, CryptoSigner.generate_ed25519().private_bytes, 0o600)
    return _load(path)


def signers_for(folder: Path, root: Root, role: str) -> list[CryptoSigner]:
    """Keys are known by their public halves, as other tools give them other names and ids."""
    held = [_load(path) for path in sorted(folder.glob("*.pem"))]
    signers = []
    for key in (root.keys[key_id] for key_id in root.roles[role].keyids):
        own = next((each for each in held if each.public_key.keyval == key.keyval), None)
        if own and isinstance(key, SSlibKey):
            signers.append(CryptoSigner(load_pem_private_key(own.private_bytes, None), key))
    if len(signers) < (needed := root.roles[role].threshold):
        raise InputError(
            f"{folder} has {len(signers)} of the {needed} keys that must sign the store's {role}"
        )
    return signers
