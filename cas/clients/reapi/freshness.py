"""What a mount and `fsmount serve` add to a Fetch. Other servers and clients never see it.

`oldest_content_accepted` cannot ask for what is current: it goes by the client's clock, and it
rules out what was pushed. Nor does a reply say where its content came from.
"""

from enum import StrEnum

# A header of the call. With CURRENT it replaces `oldest_content_accepted`: the origin is asked
# now, unless there is a push, of whatever age.
WANTED, CURRENT, AS_REQUESTED = "fsmount-wanted", "current", "as-requested"
# A qualifier of the reply to a call that has this header.
PROVENANCE = "fsmount.provenance"


class Provenance(StrEnum):
    """Where the digest in a reply came from."""

    FETCHED = "fetched"
    PUSHED = "pushed"
    LAST_KNOWN = "last-known"  # The status tells of an outage, and this was fetched before it.
    NONE = "none"
