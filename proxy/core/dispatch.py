"""Checks each request of an open peer, and hands it to the part of the core that it is for."""

from proxy.core.apps.base import Kind, Profile
from proxy.core.cluster.bindings import ClusterBindings
from proxy.core.cluster.cluster import Cluster
from proxy.core.groups.operations import Operations
from proxy.core.peers import Link, PeerTable
from proxy.core.relay import Capability, Endpoint, Hop, Relayed
from proxy.core.relay.overload import LARGE
from proxy.core.sessions import State
from proxy.core.transactions import admission
from proxy.core.transactions.admission import Sessionless
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.reuse import Reuse
from proxy.core.transactions.server_request import ServerRequest
from proxy.wire import NONE, GroupAvps, Refusal, answers, codes
from proxy.wire.message import HAS_GROUP_AVP, HAS_ROUTE_RECORD, Message


class Dispatcher:
    def __init__(self, peers: PeerTable, operations: Operations, restarts: Restarts) -> None:
        self.peers = peers
        self.operations = operations
        self.restarts = restarts
        self.tracker = operations.followups.tracker
        self.forwarder = self.tracker.forwarder
        self.node = self.tracker.node
        self.reuse = Reuse(self.tracker, self.receive)
        self.bindings: ClusterBindings | None = None

    def receive(self, hop: Hop, link: Link, request: Message, cluster: Cluster | None) -> None:
        """With a cluster, a session that is unknown here is first looked for there."""
        profile = self.tracker.profiles.get(request.application)
        try:
            self._check(hop, request)
            if profile is not None:
                self._receive_tracked(hop, link, request, profile, cluster)
            else:
                self._check_running(request)
                relayed = Relayed(self.forwarder, hop, link, request)
                router = self.forwarder.router
                relayed.crosses = not (hop.is_server and router.is_between_servers(hop, request))
                relayed.start()
        except Refusal as refusal:
            if refusal.result != codes.AUTHORIZATION_REJECTED:
                self.tracker.usage.note(hop, request, refusal.result)
            self.forwarder.name_absent_peer(hop, request, refusal)
            self.forwarder.refuse(hop, link, request, refusal)

    def _check(self, hop: Hop, request: Message) -> None:
        if request.fault is not None:
            self.node.drop("malformed_request")
            # A copy: the traceback of what is raised would tie the message into a cycle.
            raise Refusal(request.fault.result, request.fault.reason, request.fault.failed_avp)
        if (overlong := request.overlong_name()) is not None:
            raise overlong
        if len(request.data) > LARGE and hop.unanswered_bytes > 2 * self.node.send_buffer + len(
            request.data
        ):
            self.node.drop("shed")
            reason = "this peer's unanswered requests pass twice limits.send_buffer"
            raise Refusal(codes.TOO_BUSY, reason)
        if request.flags & codes.ERROR:
            raise Refusal(codes.INVALID_HDR_BITS, "a request has the E bit set")
        if not request.application:
            raise Refusal(
                codes.COMMAND_UNSUPPORTED, f"command {request.command} is not a common one"
            )
        if request.marks & HAS_ROUTE_RECORD:  # RFC 6733 §6.1.3
            passed = [name.lower() for name in request.values(codes.ROUTE_RECORD)]
            if self.node.name in passed:
                raise Refusal(codes.LOOP_DETECTED, "the request has passed this proxy before")
        if request.origin_host != hop.identity:
            self._check_origin(hop, request.origin_host.lower())

    def _check_running(self, request: Message) -> None:
        if not self.operations.stopping:
            return
        # To refuse the retransmission of a request that is still pending would give it two results.
        session = self.tracker.table.find(request.session_id, request.application)
        pending = session is not None and self.tracker.to_server.outstanding(session) > 0
        repeats = pending and request.flags & codes.RETRANSMITTED != 0
        if not repeats and not codes.is_termination(request.command, request.request_type):
            raise Refusal(codes.TOO_BUSY, "the proxy is stopping")

    def _check_origin(self, hop: Hop, origin: bytes) -> None:
        if origin == self.node.name:
            raise Refusal(codes.LOOP_DETECTED, "the request began at this proxy")
        if not hop.is_server and self.peers.names_a_server(origin):
            raise self.forwarder.forbid(hop, "a client may not send under a server's Origin-Host")

    def _receive_tracked(
        self, hop: Hop, link: Link, request: Message, profile: Profile, cluster: Cluster | None
    ) -> None:
        tracker = self.tracker
        if not request.origin_host:
            raise answers.missing(codes.ORIGIN_HOST, "Origin-Host")
        if not request.origin_realm:
            raise answers.missing(codes.ORIGIN_REALM, "Origin-Realm")
        if not hop.is_server and request.command in (codes.RE_AUTH, codes.ABORT_SESSION):
            raise tracker.forwarder.forbid(
                hop, f"only a server may send {codes.request_name(request.command)}"
            )
        request_groups = NONE
        if request.marks & HAS_GROUP_AVP and hop.aware is not False:
            request_groups = tracker.reader.decode(request)
        if request_groups.action and self._is_for_another_server(request):
            request_groups = GroupAvps(capable=True)  # so it is one session's (RFC 9390 §4.4.4)
        if request_groups.action and request_groups.has_info():
            self.operations.receive(
                self._sender(hop, request, request_groups), link, request, profile, request_groups
            )
            return
        # A server's next command would count on its change of groups.
        if not (hop.is_server and request_groups is not NONE and request_groups.has_info()):
            self._check_running(request)
        if cluster is not None and cluster.lookups.takes(hop, link, request, profile):
            return
        if hop.is_server:
            tracked = self._from_server(hop, link, request, request_groups)
        elif self.bindings is not None and self.bindings.takes(hop, link, request):
            return
        else:
            tracked = self._from_client(hop, link, request, profile, request_groups)
        if not tracked:
            Sessionless(tracker, hop, link, request).start()

    def _is_for_another_server(self, request: Message) -> bool:
        """Accounting may have a server of its own, which has none of the groups."""
        if request.command != codes.ACCOUNTING:
            return False
        session = self.tracker.table.find(request.session_id, request.application)
        named = self.forwarder.router.named(request.destination_host, is_server=True)
        if session is None or named is None:
            return False
        own = session.server
        return named is not own.hop and named.name != own.name and not named.pools_with(own.hop)

    def _from_client(
        self, hop: Hop, link: Link, request: Message, profile: Profile, request_groups: GroupAvps
    ) -> bool:
        session = self.tracker.table.find(request.session_id, request.application)
        kind = profile.classify(request, admission.has_opened(session, request))
        unusual = session is not None and (kind is Kind.OPENS or not session.is_live())
        if session is not None and unusual and self.reuse.defers(session, hop, link, request, kind):
            return True
        ended = self.tracker.ended
        if session is None and kind is Kind.ENDS and ended.has_answered(request):
            data = answers.answer(request, self.node.origin, codes.SUCCESS)
            self.forwarder.reply(hop, link, request, codes.SUCCESS, data)
            return True
        transaction = admission.admit(
            self.tracker, hop, link, request, session, kind, request_groups
        )
        if session is None and kind is Kind.ENDS and ended.may_collide(request):
            self.tracker.usage.note(
                hop, request, codes.UNKNOWN_SESSION_ID
            )  # it may pass for a repeat
        if transaction is None:
            return False
        if 0 < request.origin_state != transaction.client.origin_state:
            self.restarts.note_origin_state(transaction.client, request.origin_state)
        followups = self.operations.followups
        merging = followups.running or transaction.session.state is State.HELD
        if not merging or not followups.absorb(transaction):
            transaction.submit()
        return True

    def _from_server(
        self, hop: Hop, link: Link, request: Message, request_groups: GroupAvps
    ) -> bool:
        session = self.tracker.table.find(request.session_id, request.application)
        if session is None and not request_groups.deleted:
            return False
        sender = self._sender(hop, request, request_groups)
        if request_groups.deleted and (session is None or not session.is_live()):
            repeated = request.flags & codes.RETRANSMITTED != 0  # a deletion outlives its carrier
            self.tracker.server_view.deleted(sender, request_groups.deleted, repeated)
        if session is not None:
            ServerRequest(self.tracker, link, request, sender, session, request_groups).submit()
        return session is not None

    def _sender(self, hop: Hop, request: Message, request_groups: GroupAvps) -> Endpoint:
        host, realm = request.origin_host, request.origin_realm
        sender = self.tracker.endpoints.get(hop, request.application, host, realm)
        sender.ids.own = request.end_to_end
        sender.heard = self.node.now
        if request_groups is not NONE:
            self.tracker.endpoints.learn(sender, Capability.AWARE)
        if 0 < request.origin_state != sender.origin_state:
            self.restarts.note_origin_state(sender, request.origin_state)
        return sender
