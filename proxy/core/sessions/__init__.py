"""Session state, and the only code that writes it.

Other packages read a `Session`, report an `Event` to `Lifecycle`, and ask `Work` for what is due.
"""

from proxy.core.sessions.lifecycle import Lifecycle
from proxy.core.sessions.membership import NO_GROUPS, Groups, Membership
from proxy.core.sessions.send_queue import Rank
from proxy.core.sessions.session import Cohort, Session
from proxy.core.sessions.states import Event, State
from proxy.core.sessions.table import SessionTable
from proxy.core.sessions.work import Work
