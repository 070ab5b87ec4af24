"""The ways to name a commit, as gitrevisions(7) has them."""

import re
from dataclasses import dataclass

from cas.errors import InputError
from cas.util.text import quoted

COMMIT_ID = re.compile(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}")

_MAX_LENGTH = 1024
_PEEL = r"\^\{(?:commit|tag|object|)\}"
_STEPS = rf"(?:{_PEEL}|[~^][0-9]{{0,9}})*"
_NAME = re.compile(
    r"(?P<base>[^~^:]*?)(?P<mark>(?:@\{[^{}]+\}){0,2})"
    rf"(?P<steps>{_STEPS}(?:\^\{{/.*\}}{_STEPS})?)"
)
_NOT_IN_A_REF = re.compile(r"^[-+/]|[ ?*\[\\]|\.\.|@\{|//|[/.]$|(^|/)\.|\.lock(/|$)")
_UPSTREAM = re.compile(r"@\{(u|upstream|push)\}", re.I)
_SHORT_ID = re.compile(r"(?:.+-g)?([0-9a-fA-F]{4,64})")  # Alone, or as `git describe` prints it.
_REMOTE_TRACKING = re.compile(r"(?:(?:refs/)?remotes/)?origin(?:/(.+))?")
_HINTS = (
    (r"^[^~^:]*\.\.|^\^|\^[-@!]", ", but of a range"),
    (r":|\^\{(tree|blob)\}", "; for a part of a commit, add -q directory=PATH"),
)


def is_ref_name(text: str) -> bool:
    """Says whether git would take `text`, which a server may have sent, as the name of a ref."""
    return not _NOT_IN_A_REF.search(text) and not re.search(r"^$|[\0-\x1f\x7f~^:]", text)


@dataclass(frozen=True)
class CommitName:
    """A ref or an id to start from, and the steps that lead from there to a commit."""

    text: str
    base: str  # Empty for `:/text`, which starts from every ref.
    mark: str = ""  # Such as @{upstream} or @{yesterday}.
    steps: str = ""

    @classmethod
    def parse(cls, text: str) -> "CommitName":
        if 0 < len(text) <= _MAX_LENGTH and not re.search(r"[\0-\x1f\x7f]", text):
            if text.startswith(":/") and text != ":/":
                return cls(text, "", steps=text)
            match = _NAME.fullmatch(text)
            if match and (match["base"] or match["mark"]):
                base = "HEAD" if match["base"] in ("", "@") else match["base"]
                if COMMIT_ID.fullmatch(base):
                    base, text = base.lower(), base.lower() + text[len(base) :]
                if not _NOT_IN_A_REF.search(base):
                    return cls(text, base, match["mark"], match["steps"])
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, text)), "")
        raise InputError(f"{quoted(text)} is not the name of a branch, tag or commit{hint}")

    @property
    def is_id(self) -> bool:
        """Whether it starts from a full id."""
        return not self.mark and bool(COMMIT_ID.fullmatch(self.base))

    @property
    def needs_reflog(self) -> bool:
        return bool(self.mark) and not _UPSTREAM.fullmatch(self.mark)

    @property
    def short_id(self) -> str | None:
        """What the base stands for if no ref has its name."""
        match = None if self.mark else _SHORT_ID.fullmatch(self.base)
        return match[1].lower() if match else None

    @property
    def generations(self) -> int | None:
        """How far back the steps go, unless they search."""
        if "/" in self.steps:
            return None
        moves = re.findall(r"([~^])([0-9]*)", re.sub(_PEEL, "", self.steps))
        return sum(int(n or 1) if sign == "~" else min(int(n or 1), 1) for sign, n in moves)

    @property
    def refs(self) -> list[str]:
        """What to ask a remote for, best first. git adds `refs/`, `refs/tags/` and so on."""
        if not self.base or self.is_id or self.base == "HEAD":
            return [self.base] if self.base else []
        # As for `git clone --branch`. Left to itself, git would prefer a tag of the same name.
        branch = [] if self.base.startswith("refs/") else [f"refs/heads/{self.base}"]
        return branch if self.mark else [*branch, self.base]

    @property
    def tracked_refs(self) -> list[str]:
        """The remote's own name for what a clone calls `origin/main`."""
        if self.mark or not (match := _REMOTE_TRACKING.fullmatch(self.base)):
            return []
        return ["HEAD" if match[1] in (None, "HEAD") else f"refs/heads/{match[1]}"]
