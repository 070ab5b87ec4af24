"""Reads artifact_groups.json from a TUF repository, through the `tuf` library's checks."""

from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

import trio
from tuf.api import exceptions
from tuf.ngclient import FetcherInterface, Updater

from cas.clients.http.files import FileReader, PathOrUrl, below
from cas.errors import CasError, DeniedError, InputError, NotFoundError
from cas.fetching.context import FetchContext
from cas.sources.artifacts.groups import FILE_NAME, MAX_GROUPS_BYTES
from cas.sources.artifacts.stores import TUF_TARGETS
from cas.util.documents import compact_json, json_object
from cas.util.locks import locked
from cas.util.private import private_directory
from cas.util.text import read_saved_text
from cas.util.threads import run_blocking

MAX_METADATA_BYTES = 16 << 20

_BASE = "store:/"  # The library wants URLs, and a store may be a directory.


class _Fetcher(FetcherInterface):
    """Gives the library our proxies, credentials and retries. Runs in a worker thread."""

    def __init__(self, top: PathOrUrl, context: FetchContext) -> None:
        self._top = top
        self._reader = FileReader(context)
        self.last_name = ""

    def _fetch(self, url: str) -> Iterator[bytes]:
        self.last_name = name = url.removeprefix(_BASE)
        limit = MAX_GROUPS_BYTES if name.endswith(FILE_NAME) else MAX_METADATA_BYTES
        try:
            return iter([trio.from_thread.run(self._reader.read, below(self._top, name), limit)])
        except (NotFoundError, DeniedError) as error:  # How it learns that a root is the newest.
            raise exceptions.DownloadHTTPError(str(error), 404) from error


async def read_signed_groups(
    top: PathOrUrl, root: Path, state: Path, context: FetchContext
) -> bytes:
    return await run_blocking(_read, top, root, state, context, abandon=True)


def _read(top: PathOrUrl, root: Path, state: Path, context: FetchContext) -> bytes:
    trusted, fetcher = read_saved_text(root, MAX_METADATA_BYTES), _Fetcher(top, context)
    identity = compact_json([str(top), json_object(trusted, str(root)).values])
    folder = state / sha256(identity.encode()).hexdigest()[:32]
    private_directory(folder)
    with locked(folder / "lock", file_mode=0o666), TemporaryDirectory() as scratch:
        try:
            updater = Updater(
                str(folder), _BASE, scratch, _BASE + TUF_TARGETS, fetcher, bootstrap=trusted
            )
        except exceptions.RepositoryError as error:
            raise InputError(f"{root} is not a valid TUF root: {error}") from None
        try:
            target = updater.get_targetinfo(FILE_NAME)
            if target is None:
                raise NotFoundError(f"the TUF repository has no target {FILE_NAME}")
            return Path(updater.download_target(target)).read_bytes()
        except exceptions.ExpiredMetadataError as error:
            cause = f"expired TUF metadata: {error}; its publisher must sign it again"
        except exceptions.BadVersionNumberError as error:
            cause = f"version rollback in TUF metadata: {error} (as remembered in {folder})"
        except exceptions.UnsignedMetadataError as error:
            cause = f"{fetcher.last_name} has no signature that the trusted root accepts: {error}"
        except (exceptions.LengthOrHashMismatchError, exceptions.DownloadLengthMismatchError):
            cause = f"{fetcher.last_name} is not the file that was signed"
        except exceptions.RepositoryError as error:
            cause = f"{fetcher.last_name} is not valid TUF metadata: {error}"
        except exceptions.DownloadError as error:
            cause = str(error.__cause__ or error)
        raise CasError(cause)
