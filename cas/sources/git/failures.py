"""What git and ssh say when they fail, and whether waiting can help."""

import re

from cas.errors import (
    AddressError,
    CasError,
    DeniedError,
    DiskFullError,
    NoRepositoryError,
    NoSuchRefError,
    ProxyRefusalError,
    UnavailableError,
    UnsupportedError,
)
from cas.fetching.gate import asks_to_slow_down, retry_after
from cas.sources.git.address import Address
from cas.sources.git.http_trace import Answer
from cas.util.text import redacted

SERVER_SAID = "remote error: "  # How git passes on an error of its protocol.

_MAX_MESSAGE = 300


class BusyError(UnavailableError):
    """The server asks for fewer requests."""


class UnservedError(UnavailableError):
    """A request has failed, and not by the network. That may pass, or hold for all of its kind."""


class _BrokenOffError(UnservedError):
    """The answer ended too soon. If a pack had begun, the server had taken the request."""


class RefusedError(UnservedError):
    """The server has turned a request down, as opposed to breaking off."""


class ObjectRefusedError(UnsupportedError):
    """The server does not give out an object by its id: it lacks it, or gives out only refs."""


class NoShallowError(UnsupportedError):
    """The server does not offer to cut the history short."""


class DumbServerError(NoShallowError):
    """The server has only static files, so it can send nothing less than the whole history."""


class IncompleteError(CasError):
    """The repository is itself a partial clone."""


class OtherHashError(CasError):
    """The repository names its objects by another function than ours does."""


_STATUS = r"(?:returned error:|HTTP code|tunnel failed, response) "
_NO_LOGIN = "prompts disabled|unable to get password from user"  # The second from git 2.47.
# The first that matches counts. An HTTP status comes before the text of the page that it came with.
_MEANINGS: tuple[tuple[str, type[CasError]], ...] = (
    (_STATUS + "429|rate limited by", BusyError),
    (_STATUS + "(408|42[35]|50[234])", UnavailableError),
    (_STATUS + r"5(?!01)\d\d", UnservedError),
    (
        _STATUS + r"407|tunnel failed, response 4|code 4\d\d from proxy|rejected by the SOCKS5|"
        "No authentication method was acceptable",
        ProxyRefusalError,
    ),
    ("(?m)^(?!remote:).*(No space left|Disk quota exceeded|Out of diskspace)", DiskFullError),
    ("mismatched algorithms|mismatched object format|does not support our object", OtherHashError),
    ("dumb http transport", DumbServerError),
    ("[Ss]erver does not support (shallow|--deepen)", NoShallowError),
    ("lazy fetching disabled|from promisor remote", IncompleteError),
    ("couldn't find remote ref", NoSuchRefError),
    (  # git's own refusal to ask, or one of the server's that names the object.
        r"unadvertised object|not our ref|no such remote ref|remote( error)?: .*\b[0-9a-f]{40}",
        ObjectRefusedError,
    ),
    (
        f"Authentication failed|could not read (Username|Password)|{_STATUS}40[13]|{_NO_LOGIN}|"
        r"Permission denied[ ,]|Too many authentication|Host key verification|dubious ownership",
        DeniedError,
    ),
    (
        r"cannot (run|exec)|(?m:: not found$)|command not found|find remote helper|"
        r"[Bb]ad (\w+ )?config|Bad owner|transport '.*' not allowed|fsck error|"
        rf"certificate|CA cert|trust anchors|{_STATUS}3",
        CasError,
    ),
    (r"RPC failed; HTTP (4(?!04|10)\d\d|501)", RefusedError),  # It has shown its refs by then.
    (
        "not found|not valid: |does not appear to be a git|not exported|no such repository|"
        rf"{_STATUS}(4\d\d|501)|invalid server response",
        NoRepositoryError,
    ),
    (
        r"(?i)remote( error)?: .*(\bload\b|overload|busy|too many|rate.?limit|throttl|slow down)",
        BusyError,
    ),
    (
        r"(?i)connection (was )?(refused|reset|closed|abort)|(failed to|could ?n.t|cannot) connect|"
        "closed by remote|timed? ?out|too slow|not responding|unreachable|no route|"
        r"(recv|send) failure|non-properly terminated|(pull|push) function|SSL_ERROR_SYSCALL|"
        "SOCKS5 connection|temporar|try again|unavailable|too many|overload|maintenance",
        UnavailableError,
    ),
    ("Cannot obtain needed object", NoSuchRefError),
    (
        "(?i)broken pipe|empty reply|hung up|early EOF|disconnect|RPC failed|transfer closed|"
        "unexpected eof|HTTP/2|bytes of .* (expected|received)|expected (flush|response end)|"
        "internal (server )?error",
        _BrokenOffError,
    ),
)
_NOISE = re.compile(
    r"(remote: )?(Enumerating|Counting|Compressing|Receiving|Resolving|Unpacking|Total|Checking|"
    r"[Ww]arning:|hint:|Please make sure|and the repository|From |fatal: Could not read from remo)"
)
_PREFIX = re.compile(r"^(fatal|error): (unable to access '.*?': )?")
_REFUSED_BY_PROXY = re.compile(r"SOCKS5 connection .*\(2\)")


def failure(
    said: str,
    address: Address,
    *,
    has_answered: bool,
    has_policy: bool,
    answer: Answer | None = None,
) -> CasError:
    """What no rule knows is a mistake if the address has never worked, and else may pass."""
    lines = (line.strip() for line in re.split(r"[\r\n\0]", said))
    telling = dict.fromkeys(_PREFIX.sub("", each) for each in lines if not _NOISE.match(each))
    text = "\n".join(filter(None, telling))
    cause = _ending(redacted(text.replace("\n", "; "))) or "the connection was closed"
    if answer and asks_to_slow_down(*answer):
        return BusyError(f"{address}: {cause}", retry_after(answer.headers))
    words = _without_names(text, address)
    kind = next((kind for pattern, kind in _MEANINGS if re.search(pattern, words)), None)
    if kind is _BrokenOffError and "Receiving objects" in said:
        kind = UnavailableError
    elif kind is IncompleteError and not address.local_path:  # It is our clone that lacks a base.
        kind = UnservedError
    elif kind in (None, _BrokenOffError) and has_answered and SERVER_SAID in text:
        kind = RefusedError
    if kind is IncompleteError:
        cause = "it is a partial clone that lacks this; mount the URL that it was cloned from"
    elif direct := re.search(r"unable to connect to .*errno=([^\n]+)", text, re.DOTALL):
        cause = f"cannot connect to it: {direct[1]}"  # Git lists each address that it tried.
    elif "error: 30" in text and address.headers:
        cause += "; with headers, redirects are not followed, so give the final URL"
    if has_policy and _REFUSED_BY_PROXY.search(text):
        kind, cause = DeniedError, "it leads to an address that needs --allow-origin"
    elif _REFUSED_BY_PROXY.search(text):
        kind = ProxyRefusalError
    elif has_policy and "SOCKS5 connection" in text:  # The proxy is our own affair.
        cause = "cannot connect to it"
    elif kind is DeniedError and re.search(_NO_LOGIN, text):
        cause = "it needs credentials, or does not exist"
        if "authorization" in address.headers:
            cause = "it refuses the credentials, or does not exist"
        elif not has_policy:  # A server's client knows its own remedy.
            cause += "; set up a git credential helper"
    elif address.local_path and issubclass(kind or UnavailableError, UnavailableError):
        kind, cause = CasError, cause if text else "git fetch failed"  # No network is to blame.
    elif kind is None:
        kind = UnservedError if has_answered or not text else AddressError
    return (kind or UnavailableError)(f"{address}: {cause}")


def _ending(text: str) -> str:
    """The reason comes last, after any banner."""
    return text if len(text) <= _MAX_MESSAGE else "..." + text[-_MAX_MESSAGE:]


def _without_names(text: str, address: Address) -> str:
    """A host called `certificates` or a repository called `timeout` tells nothing."""
    for name in re.findall(r"[\w.-]{5,}", address.url.split("://")[-1]):
        before = "" if "." in name else "(?:[/@']|host(?:name)?:? )"  # It may be a word of git's.
        text = re.sub(rf"{before}\b{re.escape(name)}\b", "", text)
    return text
