"""Opens an archive or a file: from the cache if it has not changed, and otherwise afresh."""

import base64
import logging
from functools import partial
from hashlib import sha256
from pathlib import Path

from cas.clients.http.download import Download
from cas.clients.http.files import path_or_url
from cas.clients.http.ranges import NoRangesError, RangeReader
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.qualifiers import CHECKSUM, RESOURCE_TYPE, UNPACK, file_name_of, unpacks
from cas.digest import SHA256, Digest
from cas.errors import CasError
from cas.fetching.fetcher import fetcher_for
from cas.fetching.integrity import Integrity, IntegrityCheck
from cas.fetching.last_known import Record
from cas.sources.archives.inputs import Input, Opener
from cas.sources.archives.pages import refuse_page
from cas.sources.archives.pieces import RANGED_FROM_BYTES, identity_of
from cas.sources.archives.plain_file import PlainFile
from cas.sources.archives.ranged_file import RangedFile
from cas.sources.archives.ranged_tar import RangedTar
from cas.sources.archives.ranged_zip import RangedZip
from cas.sources.archives.reader import READER_VERSION
from cas.sources.archives.recognise import ZIP_NAME, Format, has_archive_name, recognise
from cas.sources.archives.survey import range_reader
from cas.sources.archives.tar import is_tar
from cas.sources.archives.unpacked import UnpackedArchive
from cas.sources.source import RecordedSource, Revision
from cas.tree import Directory, File, FixedDirectory
from cas.util.pages import has_html_name
from cas.util.text import without_user

log = logging.getLogger(__name__)

Ranged = RangedZip | RangedTar | RangedFile

# What is asked for first, where the rest may turn out not to be needed.
_ZIP_PROBE_BYTES = 4096
_PROBE_BYTES = 4 << 20
# In the record of what is read by range, the key of its size says what it is.
_ZIP, _TAR, _FILE = _RANGED = "zip_size", "tar_size", "ranged_file_size"


class ArchiveSource(RecordedSource):
    """An archive or a plain file, at a path or a URL. Each revision is a version of it."""

    allows_page = False

    def parse(self) -> None:
        asset = self.spec.asset
        address = path_or_url(self.spec.text, Path.cwd())
        if isinstance(address, Location):
            address = Location(address.url, asset.headers(0))
        text = address.as_uri() if isinstance(address, Path) else address.url
        self._address = address
        self._file_name = file_name_of(text)
        self._integrity = Integrity.parse(asset.qualifiers.get(CHECKSUM))
        self._session = HttpSession(self.context)
        self._unpacks = unpacks(asset.qualifiers)
        self._open_input = Opener(address, self._session, self.context)
        self._archive = self._new_archive()
        self._ranged: tuple[bytes, Ranged] | None = None
        self.key = "archive", without_user(text), asset.scope, *[UNPACK] * self._unpacks
        self._wants_page = "html" in asset.qualifiers.get(RESOURCE_TYPE, "").lower()
        self.key += ("page",) * (self._wants_page and not has_html_name(self._file_name))
        if isinstance(address, Location) and address.own_range:
            self.key += (address.own_range,)
        self.needs_network = self.is_download = isinstance(address, Location)
        self.is_fixed = self._integrity is not None

    def _new_archive(self) -> UnpackedArchive:
        return UnpackedArchive(
            self._address, self._file_name, self._open_input, self._session, self._unpacks
        )

    def fits(self, known: Record) -> bool:
        return self._integrity is None or self._integrity.allows_any(known["checksums"])

    def _is_outdated(self, known: Record) -> bool:
        """Whether an earlier reader made its tree, or took an archive for a plain file."""
        is_read = has_archive_name(self._file_name) if "file_size" in known else "root" in known
        return is_read and known.get("reader", 1) < READER_VERSION

    def is_current(self, known: Record) -> bool:
        return super().is_current(known) and not self._is_outdated(known)

    async def ask(self, known: Record | None) -> tuple[Record, Revision]:
        outdated = known if known and self._is_outdated(known) else None
        ask = partial(super().ask, None if outdated else known)
        try:
            return await self._open_input.with_either_decoding(ask)
        except CasError as error:
            if not (outdated and super().is_current(outdated)):
                raise
            log.warning("showing what an earlier release unpacked: %s", error)
            return outdated, await self.open(outdated)

    async def fetch(self, known: Record | None) -> Record:
        record = await self._fetch(known, may_range=self._integrity is None)
        if "tail" not in record and (ranged := self._ranged_for(record)):
            try:
                tail = await ranged.load_index(None)
                return record | {"tail": [tail.hash.hex(), tail.size]}
            except NoRangesError:
                return await self._fetch(None, may_range=False)
        return record

    async def _fetch(self, known: Record | None, *, may_range: bool) -> Record:
        first_bytes = _probe_bytes(self._file_name) if may_range else None
        async with self._open_input() as source:
            if not await source.start(known["version"] if known else {}, first_bytes):
                assert known
                return known
            name = self._file_name
            kind, head = await recognise(source, name, allow_page=True, unpack=self._unpacks)
            if isinstance(source, Download) and not (self.is_fixed or self._wants_page):
                refuse_page(source, name, head, is_last_resort=self.allows_page)
            reader = range_reader(self._address, source, self._session) if may_range else None
            if reader and (key := _ranged_key(kind, head, reader.size)):
                return {"version": source.version, "checksums": [], key: reader.size}
            record = await self._unpack(source, kind, head)
            return record | ({"file_size": source.size} if kind is Format.FILE else {})

    async def _unpack(self, source: Input, kind: Format, head: bytes) -> Record:
        check, archive = IntegrityCheck(self._integrity), self._new_archive()
        with self.context.progress(source.name, source.size) as advance:

            def watch(chunk: bytes) -> None:
                check.update(chunk)
                advance(len(chunk))

            root = await archive.unpack(source, kind, head, watch)
        self._archive = archive
        return {
            "reader": READER_VERSION,
            "version": source.version,
            "checksums": check.finish(source.name),
            "root": [root.hash.hex(), root.size],
            "content_bytes": self._archive.content_bytes,
        }

    def _ranged_for(self, record: Record) -> Ranged | None:
        if (key := next((key for key in _RANGED if key in record), None)) is None:
            return None
        assert isinstance(self._address, Location)
        reader = RangeReader(self._session, self._address, record["version"], record[key])
        if self._ranged is None or self._ranged[0] != identity_of(reader):
            ranged: Ranged = (
                RangedFile(self._file_name, reader)
                if key == _FILE
                else (RangedZip if key == _ZIP else RangedTar)(reader)
            )
            self._ranged = identity_of(reader), ranged
        return self._ranged[1]

    async def open(self, record: Record) -> Revision:
        if ranged := self._ranged_for(record):
            if ranged.root is None:
                await ranged.load_index(SHA256.parse(*record["tail"]))
            assert ranged.root
            return Revision(ranged.root, _ranged_id(record))
        checksum = record["checksums"][0]
        if "file_size" in record:
            raw_hash = base64.b64decode(checksum.partition("-")[2])
            origin = PlainFile(self._address, record["version"], self._session)
            file = File(
                fetcher_for(origin, self.context), Digest(SHA256, raw_hash, record["file_size"])
            )
            root: Directory = FixedDirectory({self._file_name: file})
        else:
            self._archive.content_bytes = record["content_bytes"]
            root = self._archive.root(SHA256.parse(*record["root"]))
        exact = {CHECKSUM: checksum}
        return Revision(root, checksum, exact_qualifiers=exact, aliases=record["checksums"])


def _probe_bytes(name: bytes) -> int | None:
    if ZIP_NAME.search(name):
        return _ZIP_PROBE_BYTES
    is_compressed_tar = has_archive_name(name) and not name.lower().endswith(b".tar")
    return None if is_compressed_tar else _PROBE_BYTES


def _ranged_key(kind: Format, head: bytes, size: int) -> str | None:
    """None for what is fetched whole."""
    if kind is Format.ZIP:
        return _ZIP if len(head) < size else None
    if size < RANGED_FROM_BYTES:
        return None
    return _FILE if kind is Format.FILE else _TAR if is_tar(head) else None


def _ranged_id(record: Record) -> str:
    if _ZIP in record:
        # The index has every member's CRC, and unlike an ETag it is the same on every server.
        return f"zip-index-{record['tail'][0][:32]}"
    # Without the URL that answered, which a redirector may choose anew for each machine.
    marks = record["version"]["etag"], record.get(_TAR) or record[_FILE], record["tail"][0]
    return f"etag-{sha256(repr(marks).encode()).hexdigest()[:32]}"


class PageSource(ArchiveSource):
    """The last resort for a URL that gives HTML and is no repository: it may be the file."""

    allows_page = True
