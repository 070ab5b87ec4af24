"""Files as chunks."""

import os
import queue
import threading

from cas.util.chunks import path_chunks


async def test_a_file_left_half_read_is_not_closed_on_the_event_loop(tmp_path, monkeypatch):
    """Closing asks its filesystem, which may have stalled, or may be this very process."""

    def close(descriptor, close=os.close):
        close(descriptor)
        closers.put(threading.get_ident())

    (tmp_path / "file").write_bytes(b"data")
    chunks, closers = path_chunks(tmp_path / "file"), queue.Queue()
    assert next(chunks) == b"data"
    monkeypatch.setattr(os, "close", close)
    del chunks
    assert closers.get(timeout=10) != threading.get_ident()
