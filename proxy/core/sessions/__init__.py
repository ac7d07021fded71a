"""Session state, and the only code that writes it.

Other packages read a `Session`, report an `Event` to `Lifecycle`, and ask `Work` for what is due.
"""

from proxy.core.sessions.lifecycle import Lifecycle
from proxy.core.sessions.membership import EMPTY, NO_GROUPS, Groups, Membership
from proxy.core.sessions.send_queue import Rank, SendQueue
from proxy.core.sessions.session import MAX_KEPT_SIZE, Cohort, Session, SessionEnds, has_suffix
from proxy.core.sessions.states import LIVE, Event, State
from proxy.core.sessions.table import SessionTable
from proxy.core.sessions.work import Work
