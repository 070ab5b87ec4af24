import os

import pytest

from cas.util.durable import write_whole


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="Not a regular file"):
        write_whole(tmp_path / "pipe", b"text")
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]
