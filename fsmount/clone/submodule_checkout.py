"""Fetches the blobs that `--recurse-submodules` is about to check out in a submodule.

git before 2.40 does that checkout under `--super-prefix`, which `git fetch` inherits and refuses.
"""

import re

from fsmount.clone.callers import invocation_of

# To count the lines that differ, git fetches in one request all the blobs that it lacks.
_FETCH = (
    b"unset GIT_INTERNAL_SUPER_PREFIX\n"
    b"git -c core.fsmonitor=false diff-index --cached --shortstat %b -- >/dev/null || :\n"
)


async def fetching_script(git: int) -> bytes:
    """Returns the lines for the monitor's hook to run for the process `git`, or none."""
    match await invocation_of(git):
        case ([prefix], ["read-tree", *_, commit], _) if prefix.startswith("--super-prefix"):
            if re.fullmatch("[0-9a-f]+", commit):
                return _FETCH % commit.encode()
    return b""
