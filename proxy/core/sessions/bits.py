"""A session's bits. Those in STORED have these values in the stored format."""

from typing import Final

OVERRIDE: Final = 1 << 0  # its client lacks what its overrides call for
GRANTED: Final = 1 << 1  # the answer to its last request is in its grant
SUPPLANTED: Final = 1 << 2  # a newer session has taken an address of its
METERED: Final = 1 << 3  # it has quota or usage monitoring
UNREAD: Final = 1 << 4  # nothing shows that the client has had its last answer
AUDIT: Final = 1 << 5  # ask the client whether it still has the session
RESTATE: Final = 1 << 6  # tell the client all its groups again
SYNC: Final = 1 << 7  # a request to the server is due, and cannot wait for the client's next
LIST_GROUPS: Final = 1 << 8  # the next request to the server lists the session's groups
OFFERING: Final = 1 << 9  # a request with groups is in flight
RELEASE: Final = 1 << 10  # tell the client to end the session
SUFFIXED: Final = 1 << 13  # its id in the table is more than its Session-Id
WORK: Final = UNREAD | AUDIT | RESTATE | SYNC | LIST_GROUPS | OFFERING | RELEASE
STORED: Final = WORK | METERED | SUFFIXED
SUPERSEDED: Final = 1 << 14  # newer policy follows `_policy`
PUSH: Final = 1 << 15  # send the client `_policy`
OWN_TO_CLIENT: Final = 1 << 16  # a request of the proxy's own is outstanding
OWN_TO_SERVER: Final = 1 << 17
OVERTAKEN: Final = 1 << 18  # newer policy has reached the client, so that request is not resent
TIMED_OUT: Final = 1 << 19  # its server did not answer its last request
DIRTY: Final = 1 << 20
OWNED: Final = 1 << 21  # its termination is stored, and the client may have been told 2001
OFFER_AGAIN: Final = 1 << 22  # the groups that a failed command has taken
REPORTING: Final = 1 << 23  # the server is being told that `_policy` was refused
TRY: Final = 1 << 24  # three bits count the failures of the work that is due
REFUSAL: Final = 1 << 27  # and three more, those that were refusals
