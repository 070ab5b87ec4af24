"""Opens an archive or a file: from the cache if it has not changed, and otherwise afresh."""

import base64
from functools import partial
from pathlib import Path

from cas.clients.http.files import path_or_url
from cas.clients.http.session import HttpSession, Location
from cas.clients.http.versions import strong_etag
from cas.clients.reapi.qualifiers import CHECKSUM, file_name_of
from cas.digest import SHA256, Digest
from cas.fetching.fetcher import fetcher_for
from cas.fetching.integrity import Integrity, IntegrityCheck
from cas.fetching.last_known import Record
from cas.sources.archives.inputs import Input, open_input
from cas.sources.archives.plain_file import PlainFile
from cas.sources.archives.ranged_zip import NoRangesError, RangedZip, ZipVersion
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import ZIP_NAME, Format, recognise
from cas.sources.archives.unpacked import UnpackedArchive
from cas.sources.source import RecordedSource, Revision
from cas.tree import File, FixedDirectory
from cas.util.text import without_user

_PROBE_BYTES = 4096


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
        self._open_input = partial(open_input, address, self._session, self.context)
        self._archive = self._new_archive()
        self._zip: RangedZip | None = None
        self.key = "archive", without_user(text), asset.scope
        self.needs_network = isinstance(address, Location)
        self.is_fixed = self._integrity is not None

    def _new_archive(self) -> UnpackedArchive:
        return UnpackedArchive(self.name, self._file_name, self._open_input, self.context)

    def fits(self, known: Record) -> bool:
        return self._integrity is None or self._integrity.allows_any(known["checksums"])

    async def fetch(self, known: Record | None) -> Record:
        record = await self._fetch(known, may_range=self._integrity is None)
        if "zip_size" in record and "tail" not in record:
            try:
                tail = await self._ranged_zip(record).load_index(None)
                return record | {"tail": [tail.hash.hex(), tail.size]}
            except NoRangesError:
                return await self._fetch(None, may_range=False)
        return record

    async def _fetch(self, known: Record | None, *, may_range: bool) -> Record:
        first_bytes = _PROBE_BYTES if may_range and ZIP_NAME.search(self._file_name) else None
        async with self._open_input() as source:
            if not await source.start(known["version"] if known else {}, first_bytes):
                assert known
                return known
            allow_page = self.allows_page or self.is_fixed
            kind, head = await recognise(source, self._file_name, allow_page=allow_page)
            is_rangeable = source.takes_ranges and strong_etag(source.version) and source.size
            if kind is Format.ZIP and may_range and is_rangeable and len(head) != source.size:
                return {"version": source.version, "checksums": [], "zip_size": source.size}
            reader = ArchiveReader(source, kind, head, self._file_name, self.context)
            record = await self._unpack(source, reader)
            return record | ({"file_size": source.size} if kind is Format.FILE else {})

    async def _unpack(self, source: Input, reader: ArchiveReader) -> Record:
        check, archive = IntegrityCheck(self._integrity), self._new_archive()
        with self.context.progress(source.name, source.size) as advance:

            def watch(chunk: bytes) -> None:
                check.update(chunk)
                advance(len(chunk))

            root = await reader.run(archive.unpack, watch)
        self._archive = archive
        return {
            "version": source.version,
            "checksums": check.finish(source.name),
            "root": [root.hash.hex(), root.size],
            "content_bytes": self._archive.content_bytes,
        }

    def _ranged_zip(self, record: Record) -> RangedZip:
        assert isinstance(self._address, Location)
        version = ZipVersion(record["version"]["etag"], record["zip_size"])
        if self._zip is None or self._zip.version != version:
            self._zip = RangedZip(self._session, self._address, version, self.context)
        return self._zip

    async def open(self, record: Record) -> Revision:
        if "zip_size" in record:
            root = await self._ranged_zip(record).root(SHA256.parse(*record["tail"]))
            # The index has every member's CRC, and unlike an ETag it is the same on every server.
            return Revision(root, f"zip-index-{record['tail'][0][:32]}")
        checksum = record["checksums"][0]
        if "file_size" in record:
            raw_hash = base64.b64decode(checksum.partition("-")[2])
            origin = PlainFile(self._address, record["version"], self._session)
            file = File(
                fetcher_for(origin, self.context), Digest(SHA256, raw_hash, record["file_size"])
            )
            root = FixedDirectory({self._file_name: file})
        else:
            self._archive.content_bytes = record["content_bytes"]
            root = self._archive.root(SHA256.parse(*record["root"]))
        return Revision(root, checksum, exact_qualifiers={CHECKSUM: checksum})


class PageSource(ArchiveSource):
    """The last resort for a URL that gives HTML and is no repository: the page, as a file."""

    allows_page = True
