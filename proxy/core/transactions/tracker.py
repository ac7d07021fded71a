"""The parts that a transaction works with. This holds them, and does nothing itself."""

from proxy.core.apps.base import Profile
from proxy.core.assignment.client_view import ClientView
from proxy.core.assignment.deletions import Deletions
from proxy.core.assignment.in_flight import InFlight
from proxy.core.assignment.offers import Offers
from proxy.core.assignment.reader import GroupReader
from proxy.core.assignment.server_view import ServerView
from proxy.core.assignment.wanted import Wanted
from proxy.core.overrides.overrides import Overrides
from proxy.core.relay import Endpoint, Endpoints, Forwarder, Rotation
from proxy.core.sessions import Lifecycle, SendQueue, SessionTable, Work
from proxy.core.sessions.bindings import Bindings
from proxy.core.sessions.commits import Commits
from proxy.core.sessions.ended import EndedSessions
from proxy.core.sessions.timers import Timers
from proxy.core.sessions.usage import Usage
from proxy.core.transactions.selection import Selection
from proxy.core.transactions.subjects import Subjects
from proxy.policy.policy import Policy


class Tracker:
    def __init__(self, forwarder: Forwarder, profiles: dict[int, Profile], policy: Policy) -> None:
        self.node = node = forwarder.node
        self.forwarder = forwarder
        self.profiles = profiles
        self.jobs = jobs = forwarder.jobs
        self.hosts_with_work: Rotation[Endpoint] = Rotation(node)  # of the reconciler's
        self.endpoints = endpoints = Endpoints(forwarder)
        self.entries: dict[bytes, bytes | None] = {}  # for the next batch
        self.closed = ""  # why no new session is taken
        self.store_failing = False

        self.table = table = SessionTable(self.entries)
        forwarder.subject_of = Subjects(table, profiles).of_request
        self.timers = Timers(node)
        self.work = work = Work(node, table, self.timers)
        self.usage = Usage(node, table)
        self.bindings = Bindings(node, table)
        self.ended = EndedSessions(node, self.entries)
        self.commits = Commits()
        self.lifecycle = Lifecycle(
            node, table, self.timers, work, self.usage, self.bindings, self.ended
        )
        self.to_client = SendQueue(node, self.jobs, self.commits, to_server=False)
        self.to_server = SendQueue(node, self.jobs, self.commits, to_server=True)

        self.wanted = wanted = Wanted(node, table, self.lifecycle, policy)
        self.selection = Selection(forwarder, endpoints, self.bindings, wanted, profiles)
        in_flight = InFlight()
        self.deletions = deletions = Deletions(table, work, jobs, endpoints, wanted, in_flight)
        self.overrides = Overrides(node, table, work, jobs, wanted, self.entries)
        self.reader = GroupReader(node, endpoints, deletions)
        self.client_view = ClientView(table, work, jobs, wanted, deletions)
        self.offers = Offers(table, work, wanted, self.client_view, in_flight)
        self.lifecycle.on_final = in_flight.end
        self.server_view = ServerView(table, work, endpoints, wanted, deletions, self.offers)
