"""A publisher's private keys: PEM files in one directory."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from securesystemslib.exceptions import UnverifiedSignatureError
from securesystemslib.signer import CryptoSigner, Signature, SSlibKey
from tuf.api.metadata import Metadata, Root

from cas.errors import InputError
from cas.util.durable import write_whole
from cas.util.text import read_saved_text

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


class Keys:
    """They are known by their public halves, as other tools give them other names and ids."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held = [_load(path) for path in sorted(folder.glob("*.pem"))]

    def signers_for(self, root: Root, role: str) -> list[CryptoSigner]:
        signers = []
        for key in (root.keys[key_id] for key_id in root.roles[role].keyids):
            own = next((each for each in self._held if each.public_key.keyval == key.keyval), None)
            if own and isinstance(key, SSlibKey):
                signers.append(CryptoSigner(load_pem_private_key(own.private_bytes, None), key))
        if len(signers) < (needed := root.roles[role].threshold):
            raise InputError(
                f"{self._folder} has {len(signers)} of the {needed} keys "
                f"that must sign the store's {role}"
            )
        return signers

    def have_signed(self, metadata: Metadata[Any]) -> bool:
        for key in (each.public_key for each in self._held):
            for given in metadata.signatures.values():
                with suppress(UnverifiedSignatureError):
                    key.verify_signature(
                        Signature(key.keyid, given.signature), metadata.signed_bytes
                    )
                    return True
        return False
