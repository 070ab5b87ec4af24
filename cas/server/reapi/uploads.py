"""Writes that are under way, or were interrupted and may be resumed."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc
from google.rpc import code_pb2

from cas.digest import Digest
from cas.server.reapi.errors import CallError, invalid
from cas.server.reapi.store import Draft, Store

_MOST_UPLOADS = 1024
_IDLE_SECONDS = 600.0


class Upload:
    """One call's turn at a draft. A later call takes over, as a dead one may look alive."""

    def __init__(self, draft: Draft, digest: Digest, repeated: int) -> None:
        self._draft: Draft | None = draft
        self._digest = digest
        self._repeated = repeated  # Bytes that this call will send although the draft has them.
        self._lock = threading.Lock()
        self._finishing = threading.Lock()
        self.size = draft.size
        self.active_at = time.monotonic()

    @contextmanager
    def _own_draft(self) -> Iterator[Draft]:
        with self._lock:
            if self._draft is None:
                raise CallError(code_pb2.ABORTED, "the write was idle too long, or was taken over")
            yield self._draft

    def write(self, chunk: bytes) -> None:
        with self._own_draft() as draft:
            new, self._repeated = chunk[self._repeated :], max(0, self._repeated - len(chunk))
            if draft.size + len(new) > self._digest.size:
                raise invalid(f"there is more data than {self._digest} has")
            draft.write(new)
            self.size, self.active_at = draft.size, time.monotonic()

    def pause(self) -> None:
        """What waits for a resumption waits on the disk."""
        with self._lock:
            if self._draft is not None and self._draft.size:
                self._draft.flush()

    def finish(self) -> None:
        with self._finishing:
            with self._own_draft() as draft:
                self._draft = None
            with draft:  # Outside `_lock`, as sending it upstream can take long.
                self._digest.check(draft.digest)
                draft.commit()

    def resumable_size(self) -> int:
        """Waits for `finish`, as no call could go on from what is being stored."""
        with self._finishing:
            return 0 if self.has_ended else self.size

    @property
    def has_ended(self) -> bool:
        return self._draft is None

    def surrender(self) -> Draft | None:
        with self._lock:
            draft, self._draft = self._draft, None
        return draft

    def discard(self) -> None:
        if draft := self.surrender():
            draft.discard()


class Uploads:
    """The unfinished writes, by their resource names."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._by_name: dict[str, Upload] = {}
        self._lock = threading.Lock()

    def resumable_size(self, name: str) -> int:
        upload = self._by_name.get(name)
        return 0 if upload is None else upload.resumable_size()

    @contextmanager
    def resume(self, name: str, digest: Digest, offset: int) -> Iterator[Upload]:
        upload = self._take_over(name, digest, offset)
        is_resumable = False
        try:
            try:
                yield upload
            except grpc.RpcError:  # The connection broke.
                upload.pause()
                is_resumable = True
                raise
            upload.pause()
            is_resumable = not upload.has_ended
        finally:
            if not is_resumable:
                upload.discard()
                with self._lock:
                    if self._by_name.get(name) is upload:
                        del self._by_name[name]

    def _take_over(self, name: str, digest: Digest, offset: int) -> Upload:
        with self._lock:
            earlier = self._by_name.get(name)
            if not 0 <= offset <= (earlier.size if earlier else 0):
                raise invalid(f"write_offset is {offset}, past what was received")
            if earlier is None and len(self._by_name) >= _MOST_UPLOADS:
                idlest = min(self._by_name, key=lambda each: self._by_name[each].active_at)
                self._by_name.pop(idlest).discard()
            draft = (earlier and earlier.surrender()) or Draft(self._store, digest.function)
            if offset > draft.size:
                raise CallError(code_pb2.ABORTED, "the write has just ended; ask for its status")
            upload = self._by_name[name] = Upload(draft, digest, draft.size - offset)
        return upload

    def discard_idle(self) -> None:
        with self._lock:
            for name, upload in list(self._by_name.items()):
                if time.monotonic() - upload.active_at > _IDLE_SECONDS:
                    self._by_name.pop(name).discard()
