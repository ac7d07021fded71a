"""The parts of session state, held together for the transactions that change them."""

from proxy.core.apps.base import Profile
from proxy.core.assignment.assignment import Assignment, Flight
from proxy.core.relay.endpoints import Capability, Endpoint, Endpoints
from proxy.core.relay.forwarder import Forwarder
from proxy.core.relay.hop import Hop
from proxy.core.relay.jobs import Jobs
from proxy.core.sessions import membership
from proxy.core.sessions.lifecycle import Lifecycle
from proxy.core.sessions.membership import NO_GROUPS, Groups
from proxy.core.sessions.send_queue import Turns
from proxy.core.sessions.table import (
    DOUBT,
    EVICT,
    FRESH,
    GONE,
    OPEN,
    RESTATE,
    SYNC,
    Session,
    SessionTable,
)
from proxy.core.sessions.timers import Agenda
from proxy.policy.policy import Policy
from proxy.wire import codes
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import Message


class Tracker:
    def __init__(self, forwarder: Forwarder, profiles: dict[int, Profile], policy: Policy) -> None:
        self.node = forwarder.node
        self.forwarder = forwarder
        self.profiles = profiles
        self.jobs = Jobs(self.node)
        self.table = SessionTable()
        self.endpoints = Endpoints(forwarder)
        self.agenda = Agenda(self.node)
        self.lifecycle = Lifecycle(self.node, self.table, self.agenda)
        self.assignment = Assignment(self.node, self.table, self.lifecycle, policy)
        self.to_client = Turns(to_server=False)
        self.to_server = Turns(to_server=True)
        self.entries: dict[bytes, bytes | None] = {}  # for the next batch
        self.closed = ""  # why no new session is taken
        self.store_failing = False

    def forbid(self, source: Hop, reason: str) -> Refusal:
        self.node.drop("forbidden")
        self.node.log("warning", "request forbidden", peer=source.peer.label, reason=reason)
        return Refusal(codes.AUTHORIZATION_REJECTED, reason)

    def answerer(self, session: Session, hop: Hop, answer: Message) -> Endpoint:
        """The server that has sent this answer."""
        bound = session.cohort.binding.server
        host = answer.origin_host
        if hop is not bound.hop or (host != bound.host and host):
            host = host or hop.identity
            realm = answer.origin_realm or bound.realm
            if len(self.endpoints.all) < 2 * self.node.config.limits.hosts:
                bound = self.endpoints.ensure(hop, bound.application, host, realm)
        bound.heard = self.node.now
        return bound

    def read_answer(self, sender: Endpoint, answer: Message, stale: bool = False) -> GroupAvps:
        """Any answer may advertise the capability (§4.1.2), or delete a group (§4.3)."""
        got = self.assignment.read_answer(sender, answer)
        if got is not NONE:
            self.endpoints.learn(sender, Capability.AWARE)
            if got.deleted and stale:  # the group may have been made anew since
                self.assignment.doubt_deletion(sender, self.assignment.owned(sender, got.deleted))
            elif got.deleted and sender.hop.is_server:
                self.assignment.delete_at_server(sender, self.assignment.owned(sender, got.deleted))
            elif got.deleted:
                self.assignment.deleted_by_client(sender, got.deleted)
        return got

    def update_answered(
        self,
        session: Session,
        hop: Hop,
        answer: Message,
        got: GroupAvps,
        flight: Flight | None,
        wishes: GroupAvps,
        client_hears: bool,
    ) -> None:
        """Act on the answer to a request in mid-session."""
        result, assignment = answer.result, self.assignment
        server = self.answerer(session, hop, answer)
        binding = session.cohort.binding
        settles = codes.is_success(result)
        if binding.profile.is_fatal(result):
            self.lifecycle.server_dropped(session, client_hears)
        elif settles and session.state != GONE:
            if server is not binding.server:
                moved = self.table.binding(binding.profile, binding.client, server)
                self.table.move(session, moved, session.cohort.membership)
            self.lifecycle.note_terms(session, answer)
            if flight is not None or wishes is not NONE or (got is not NONE and got.has_info()):
                groups = assignment.updated(session, flight, wishes, got)
                if groups.server <= session.cohort.membership.server or assignment.fits(
                    groups.server
                ):
                    assignment.commit(session, session.cohort.binding, groups)
                else:  # RFC 9390 §4.2.1: a client that cannot keep an assignment ends the session
                    self.lifecycle.mark(session, EVICT, 0.0)
                if flight is None and wishes is not NONE and server.is_aware():
                    self.lifecycle.mark(session, SYNC, 0.0)  # another offer was in its way
        elif flight is not None and result != codes.UNABLE_TO_DELIVER and session.state == OPEN:
            # The server has refused the request, and with it the groups that it newly offered.
            groups = session.cohort.membership
            refused = frozenset(flight.offer.sent.assigned) - flight.offer.before.unsure
            self.table.regroup(session, groups._replace(unsure=groups.unsure - refused))
        assignment.land(session, flight, settles, True)

    def tell_client(
        self, session: Session, wishes: GroupAvps, deleted: Groups = NO_GROUPS, first: bool = False
    ) -> GroupAvps:
        """Bring a group-aware client's view up to date. Returns what it must be sent."""
        before = session.cohort.membership
        restate = session.flags & RESTATE != 0
        groups, said = membership.EMPTY, NONE
        if session.state == OPEN:
            groups, said = membership.verdict(
                before, self.assignment.policy, wishes, restate, first
            )
            self.table.regroup(session, groups)
            if said.has_info() or deleted:
                session.flags = session.flags & ~(RESTATE | DOUBT) | FRESH
                session.seen = self.node.second
                self.table.touch(session)
        deleted -= groups.client
        if deleted:
            for member in self.assignment.sessions_at(session.cohort.binding.client, deleted):
                self.lifecycle.told(member)
            self.assignment.delete_at_client(session.cohort.binding.client, deleted)
            removed = tuple([group for group in said.removed if group not in deleted])
            said = said._replace(removed=removed, deleted=tuple(sorted(deleted)))
        return said

    def deletions_for_client(self, server: Endpoint, said: GroupAvps) -> Groups:
        """The groups that a server has deleted, and that clients know under the same id."""
        if not said.deleted:
            return NO_GROUPS
        policy = self.assignment.policy
        owned = self.assignment.owned(server, said.deleted)
        return frozenset([group for group in owned if policy.to_client(group) == {group}])
