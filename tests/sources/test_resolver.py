"""Paths that cannot be looked at, on a mock clock."""

import pytest
import trio

from cas.errors import CasError
from cas.sources.moving import MovingDirectory
from cas.sources.resolver import SourceResolver
from cas.sources.spec import SourceSpec
from tests.support.engine import TIMEOUT


@pytest.mark.parametrize(("text", "answers"), [("{}", 0), ("{}", 1), ("cnb:{}", 0)])
async def test_a_stalled_path_is_waited_for_once(
    context, tmp_path, monkeypatch, text, answers, clock
):
    async def stalling(function, *arguments, **_):
        return function(*arguments) if next(calls, False) else await trio.sleep_forever()

    calls = iter([True] * answers)
    monkeypatch.setattr(trio.to_thread, "run_sync", stalling)
    resolver = SourceResolver(SourceSpec(text.format(tmp_path)), context)
    moving = MovingDirectory(b"", resolver.resolve, context.nursery)
    with pytest.raises(CasError, match="did not answer"):
        await moving.load_or_recall(resolver.resolve, resolver.recall, "it")
    assert trio.current_time() == TIMEOUT


async def test_a_path_that_cannot_be_looked_at_gives_way_to_a_mirror(context, tmp_path):
    (tmp_path / "mirror/found").mkdir(parents=True)
    spec = SourceSpec("/" + "x" * 300, mirrors=(f"{tmp_path}/mirror",))
    revision = await SourceResolver(spec, context).resolve()
    assert (await revision.root.list()).get(b"found")
