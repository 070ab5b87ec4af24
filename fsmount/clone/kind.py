"""Sets a daemon up as that of a clone, if it is one."""

from typing import TYPE_CHECKING

from cas.errors import CasError
from cas.sources.registry import REPOSITORY
from cas.util.threads import run_blocking
from fsmount.plan.kinds import CLONE
from fsmount.plan.settings import Plan
from fsmount.workspace.workspace import Workspace

if TYPE_CHECKING:
    from fsmount.clone.session import CloneSession


async def cloning(plan: Plan, workspace: Workspace) -> "CloneSession | None":
    """Before the workspace is opened."""
    if plan.kind == CLONE and plan.writable:
        from fsmount.clone.session import CloneSession

        session = CloneSession(await run_blocking(plan.writable.resolve), plan.mount_point, plan)
        workspace.own_kinds[REPOSITORY] = session.new_source
        return session
    state = plan.writable and plan.writable / "clone/state.json"
    if state is not None and await run_blocking(state.exists):
        raise CasError(f"{plan.writable} holds a clone; mount it with 'fsmount clone'")
    return None
