"""Opens an archive or a file: from the cache if it has not changed, and otherwise afresh."""

import base64
import time
from functools import partial
from pathlib import Path

from cas.cache.roots import Root, RootRecord
from cas.clients.http.download import strong_etag
from cas.clients.http.session import HttpSession, Location
from cas.clients.reapi.qualifiers import CHECKSUM, Asset, file_name_of
from cas.digest import SHA256, Digest
from cas.errors import OfflineError
from cas.fetching.context import FetchContext
from cas.fetching.fetcher import Fetcher
from cas.fetching.integrity import Integrity, IntegrityCheck
from cas.sources.archives.inputs import Input, open_input
from cas.sources.archives.plain_file import PlainFile
from cas.sources.archives.ranged_zip import NoRangesError, RangedZip, ZipVersion
from cas.sources.archives.reader import ArchiveReader
from cas.sources.archives.recognise import ZIP_NAME, Format, recognise
from cas.sources.archives.unpacked import UnpackedArchive
from cas.tree import File, FixedDirectory, Resolution
from cas.util.text import without_user

_PROBE_BYTES = 4096


class ArchiveSource:
    def __init__(
        self,
        address: Location | Path,
        asset: Asset,
        session: HttpSession,
        context: FetchContext,
        *,
        allow_page: bool = False,
    ) -> None:
        self._address = address
        self._asset = asset
        self._session = session
        self._context = context
        self._integrity = Integrity.parse(asset.qualifiers.get(CHECKSUM))
        self._allow_page = allow_page or self._integrity is not None
        is_local = isinstance(address, Path)
        text = address.as_uri() if isinstance(address, Path) else address.url
        self._file_name = file_name_of(text)
        self._may_recall = context.recalls_roots and not is_local
        self._record = RootRecord(
            context.cache,
            "archive",
            without_user(text),
            asset.scope,
            asset.qualifiers.get("unpack"),
        )
        self._open_input = partial(open_input, address, session, context)
        self._archive = UnpackedArchive(str(address), self._file_name, self._open_input, context)

    async def open(self) -> Resolution:
        known = self._record.load()
        if known and self._integrity and not self._integrity.allows_any(known["checksums"]):
            known = None
        if known and (self._integrity or self._may_recall or self._asset.accepts(known["time"])):
            return await self._resolution(known)
        if self._may_recall:
            raise OfflineError(str(self._address))
        started = time.time()
        try:
            root = await self._fetch(known, may_range=self._integrity is None)
            resolution = await self._resolution(root)
        except NoRangesError:
            root = await self._fetch(None, may_range=False)
            resolution = await self._resolution(root)
        self._record.save(root | {"time": started})
        return resolution

    async def _fetch(self, known: Root | None, *, may_range: bool) -> Root:
        first_bytes = _PROBE_BYTES if may_range and ZIP_NAME.search(self._file_name) else None
        async with self._open_input() as source:
            if not await source.start(known["version"] if known else {}, first_bytes):
                assert known
                return known
            kind, head = await recognise(
                source,
                self._file_name,
                allow_page=self._allow_page,
                unpack=self._asset.qualifiers.get("unpack") == "true",
            )
            is_rangeable = source.takes_ranges and strong_etag(source.version) and source.size
            if kind is Format.ZIP and may_range and is_rangeable and len(head) != source.size:
                return {"version": source.version, "checksums": [], "zip_size": source.size}
            reader = ArchiveReader(source, kind, head, self._file_name, self._context)
            root = await self._unpack(source, reader)
            return root | ({"file_size": source.size} if kind is Format.FILE else {})

    async def _unpack(self, source: Input, reader: ArchiveReader) -> Root:
        check = IntegrityCheck(self._integrity)
        with self._context.progress(source.name, source.size) as advance:

            def watch(chunk: bytes) -> None:
                check.update(chunk)
                advance(len(chunk))

            root = await reader.run(self._archive.unpack, watch)
        return {
            "version": source.version,
            "checksums": check.finish(source.name),
            "root": [root.hash.hex(), root.size],
            "content_bytes": self._archive.content_bytes,
        }

    async def _resolution(self, root: Root) -> Resolution:
        if "file_size" in root:
            checksum = root["checksums"][0]
            digest = Digest(SHA256, base64.b64decode(checksum.partition("-")[2]), root["file_size"])
            origin = PlainFile(self._address, root["version"], self._session)
            file = File(Fetcher(origin, self._context), digest)
            only = FixedDirectory({self._file_name: file})
            return Resolution(only, checksum, exact_qualifiers={CHECKSUM: checksum})
        if "zip_size" not in root:
            self._archive.content_bytes = root["content_bytes"]
            checksum = root["checksums"][0]
            directory = self._archive.root(SHA256.parse(*root["root"]))
            return Resolution(directory, checksum, exact_qualifiers={CHECKSUM: checksum})
        assert isinstance(self._address, Location)
        version = ZipVersion(root["version"]["etag"], root["zip_size"])
        known_tail: Digest | None = SHA256.parse(*root["tail"]) if "tail" in root else None
        archive = RangedZip(self._session, self._address, version, self._context)
        directory, tail = await archive.open(known_tail)
        root["tail"] = [tail.hash.hex(), tail.size]
        # The index has every member's CRC, and unlike an ETag it is the same on every server.
        return Resolution(directory, f"zip-index-{tail.hash.hex()[:32]}")
