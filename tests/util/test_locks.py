import fcntl
import os

import pytest
import trio

from cas.util.locks import locked, locked_async


@pytest.fixture(params=[None, 0o600], ids=["directory", "file"])
def target(request, tmp_path):
    return {"path": tmp_path / "lock" if request.param else tmp_path, "file_mode": request.param}


def is_free(path):
    """To a plain flock, which is what every release uses."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    finally:
        os.close(descriptor)
    return True


@pytest.mark.parametrize("after", [0, 0.01])
def test_a_held_lock_is_refused_until_it_is_let_go(target, after):
    with locked(**target):
        assert not is_free(target["path"])
        with pytest.raises(TimeoutError), locked(**target, or_raise=TimeoutError(), after=after):
            pass
    with locked(**target, or_raise=TimeoutError(), after=after):
        assert not is_free(target["path"])
    assert is_free(target["path"])


def test_a_missing_directory_does_not_become_a_file(tmp_path):
    with pytest.raises(FileNotFoundError), locked(tmp_path / "gone"):
        pass


async def test_an_async_wait_can_be_cancelled_and_ends_with_the_holder(target):
    async def give_up():
        scope.cancel()

    async def let_go():
        holder.__exit__(None, None, None)

    holder = locked(**target)
    holder.__enter__()
    with trio.CancelScope() as scope:
        async with locked_async(**target, on_busy=give_up):
            pytest.fail("two holders")
    async with locked_async(**target, on_busy=let_go):
        assert not is_free(target["path"])
    assert is_free(target["path"])
