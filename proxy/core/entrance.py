"""The protocol core: bytes and the time go in; bytes, a batch to store and log lines come out.

Nothing here or below does I/O or reads a clock. The shell calls `set_time` and then reports an
event; it commits `take_batch`, and says so with `committed`, before it writes `take_output`.
"""

from collections.abc import Callable
from math import inf

from proxy.config.schema import Config
from proxy.core.apps import registry
from proxy.core.cluster.cluster import Cluster
from proxy.core.dispatch import Dispatcher
from proxy.core.groups.operations import Operations
from proxy.core.groups.override_command import OverrideCommands
from proxy.core.held import Held, HeldMessage, Opening
from proxy.core.loading import Loader
from proxy.core.peers import Link, Node, PeerTable
from proxy.core.peers.peer import Observer, Peer, State
from proxy.core.persistence import Persistence
from proxy.core.relay import SLICE, Forwarder, Hop, Job
from proxy.core.sessions.record import Batch
from proxy.core.transactions.reconciler import Reconciler
from proxy.core.transactions.restarts import Restarts
from proxy.core.transactions.sweeps import Sweeps
from proxy.core.transactions.tracker import Tracker
from proxy.policy.policy import Policy
from proxy.wire import Message, Refusal, answers, codes, framing

Tap = Callable[..., None]  # (link, message, incoming=...)
"""Sees each message with its link, and whether it is coming in."""


class Core(Observer):
    def __init__(self, config: Config, policy: Policy, now: float, wall: float, seed: int) -> None:
        self.node = Node(config, now, wall, seed)
        self.peers = PeerTable(self.node, self)
        self.forwarder = Forwarder(self.node)
        self.tracker = Tracker(self.forwarder, registry.profiles(config), policy)
        self.operations = Operations(self.tracker)
        self.overrides = OverrideCommands(self.tracker, self.operations)
        self.reconciler = Reconciler(self.tracker)
        self.sweeps = Sweeps(self.tracker)
        self.restarts = Restarts(self.tracker)
        self.persistence = Persistence(self.tracker)
        self.loader = Loader(
            self.tracker, self.peers, self.persistence, self.restarts, self.operations.answered
        )
        self._dispatcher = Dispatcher(self.peers, self.operations, self.restarts)
        parts = (
            self.peers,
            self.operations,
            self.overrides,
            self.persistence,
            self.loader,
            self.restarts,
        )
        self.cluster = Cluster(*parts, self._dispatcher.receive) if self.node.clustered else None
        self._dispatcher.bindings = None if self.cluster is None else self.cluster.bindings
        self.tap: Tap | None = None
        self._swept = 0
        self._loading = False  # with links open
        self._held: Held | None = None
        for job in self.reconciler.run, self.operations.followups.expire, self.sweeps.audit_idle:
            self.tracker.jobs.keep_running(job)
        self.tracker.jobs.keep_running(self.tracker.table.keep_rewriting)
        self.configure(config, policy)

    def configure(self, config: Config, policy: Policy) -> None:
        self.node.configure(config)
        self.tracker.wanted.put_in_force(policy)
        self.tracker.offers.policy_changed()
        self.tracker.overrides.forget_plans()
        self.peers.configure()
        for peer in self.peers.peers.values():
            self.forwarder.router.hop(peer)
        self.forwarder.router.refresh(self.forwarder.router.hops.values())
        self.forwarder.configure(policy)
        self.sweeps.index_bindings()

    # Starting

    def open_early(self) -> bool:
        """Once the entries are loaded. Returns whether links may open before `finish_loading`."""
        if self.cluster is None and self.loader.restore_peers():
            self._loading, self._held = True, Held(self.node)
        return self._loading

    def finish_loading(self) -> None:
        self.loader.finish()
        self._loading = False
        if self._held is not None:
            for hop, state_changed in self._held.opened.items():
                self._opened(hop, state_changed)
            self.tracker.jobs.start(self._release(self._held))

    def _release(self, held: Held) -> Job:
        """Later messages wait behind these."""
        tracker, overdue = self.tracker, list[Message]()

        def handle(item: HeldMessage | Opening) -> None:
            if isinstance(item, Opening):
                self._take_origin_state(item)
                return
            hop, link, message, came = item
            self._handle(hop, link, message)
            if not hop.is_server and self.node.now - came > self.node.request_timeout:
                overdue.append(message)

        def audit(message: Message) -> None:
            """Its client may have given up."""
            session = tracker.table.find(message.session_id, message.application)
            if session is not None:
                tracker.work.audit(session)

        while held.items:
            items, held.items = held.items, []
            yield from tracker.jobs.each(items, handle)
        held.resume_reading()
        self._held = None
        tracker.jobs.after(tracker.work.grace, lambda: tracker.jobs.begin(overdue, audit))

    # Events

    def set_time(self, now: float) -> None:
        self.node.set_time(now)

    def receive(self, link: Link, chunk: bytes) -> None:
        link.heard = self.node.now
        hop = self._heard(link)
        for frame in link.framer.feed(chunk):
            if link.closed:
                return
            if self.tap is not None:
                self.tap(link, frame, incoming=True)
            message = Message(frame)
            if hop is None or (not message.application and message.command in codes.PEER_COMMANDS):
                self.peers.receive(link, message)
                hop = self._heard(link)
            elif self._held is None:
                self._handle(hop, link, message)
            else:
                self._held.add(hop, link, message)
        if link.framer.broken and not link.closed:
            self._break(link)

    def _handle(self, hop: Hop, link: Link, message: Message) -> None:
        if message.flags & codes.REQUEST:
            hop.received.add(message.application, message.command, 0)
            hop.note_request(message)
            self._dispatcher.receive(hop, link, message, self.cluster)
        else:
            self.forwarder.receive_answer(hop, message)

    def tick(self) -> None:
        self.peers.tick()
        if self._loading:
            return
        self.forwarder.tick()
        self.tracker.jobs.tick()
        self.operations.tick()
        self.overrides.tick()
        if self.cluster is not None:
            self.cluster.tick()
        self.tracker.table.reap(4 * SLICE)
        self.tracker.deletions.forget_empty()
        self.tracker.offers.in_flight.tick()
        self.tracker.ended.expire()
        self._forget_peers()

    def wind_down(self) -> None:
        """From now on only terminations are taken, and nothing new is begun."""
        self.operations.stopping = self.reconciler.paused = True
        for fanout in self.operations.running.values():
            fanout.cancelled = True

    def stop(self) -> None:
        """Send DPR, once each request that is still pending has had its answer.

        One that waits for the load gets none, since it may repeat a termination that is stored.
        """
        self.wind_down()
        self.forwarder.abandon("did not answer before the proxy stopped")
        self.work()
        self.peers.stop()

    def work(self) -> bool:
        """Do a slice of the long work. Returns whether there is more that need not wait."""
        if self._loading:
            return False
        tracker = self.tracker
        due = tracker.timers.is_due() or self.reconciler.waiting or tracker.table.rewrites
        if due or self.cluster is not None:
            tracker.jobs.wake_standing()
        return tracker.jobs.work()

    # Results

    def take_batch(self) -> Batch | None:
        return None if self._loading else self.persistence.take_batch()

    def committed(self, stored: bool) -> bool:
        """Whether the store has every batch so far. Returns whether more follows from that."""
        return self.tracker.commits.report(stored)

    def take_output(self) -> list[tuple[Link, bytes]]:
        """What to write on each link. A link that is `closed` is closed after that."""
        output = []
        for link in self.peers.ready:
            data = link.take_output()
            if self.tap is not None and (self.cluster is None or link is not self.cluster.bus.link):
                for message in framing.split(data):
                    self.tap(link, message, incoming=False)
            output.append((link, data))
        self.peers.ready.clear()
        return output

    # What the peers report

    def opened(self, peer: Peer, state_changed: bool) -> None:
        hop, held = self.forwarder.router.hop(peer), self._held
        opening = Opening(hop, state_changed and not self.restarts.pool_has_state(hop))
        if self._loading and held is not None:
            held.opened[hop] = state_changed or held.opened.get(hop, False)
        else:
            self._opened(hop, state_changed)
        if held is None:
            self._take_origin_state(opening)
        else:
            held.items.append(opening)

    def _take_origin_state(self, opening: Opening) -> None:
        self.persistence.save_peer(opening.hop.peer)
        if opening.state_lost:
            self.restarts.peer_changed(opening.hop)

    def _opened(self, hop: Hop, state_changed: bool) -> None:
        peer = hop.peer
        hop.stalled_at, hop.base_delay = -1.0, inf
        self.forwarder.router.refresh([hop])
        self.tracker.endpoints.reconnected(hop, state_changed)
        if peer.is_server:
            self.peers.renegotiate()
            self.sweeps.index_bindings()
            self.reconciler.server_returned(hop)
        else:
            peer.renegotiate()
            self.sweeps.client_returned(hop)
        if self.cluster is not None and not peer.is_server:
            self.cluster.links.changed()
        if state_changed:
            self.node.count("peer_restarts")
            self.operations.answered.doubt(peer.name)

    def failback(self, peer: Peer) -> None:
        self.forwarder.failback(self.forwarder.router.hop(peer))

    def failover(self, peer: Peer, link: Link) -> None:
        hop = self.forwarder.router.hop(peer)
        self.forwarder.router.refresh([hop])
        self.forwarder.failover(hop, link)
        if link.closed and not (peer.is_server or self.peers.stopping or self._loading):
            self.sweeps.client_link_lost(hop, link.heard)
        if self.cluster is not None and not peer.is_server:
            self.cluster.links.changed()

    def is_idle(self, peer: Peer) -> bool:
        hop = self.forwarder.router.hop(peer)
        return not (hop.pending or hop.patient or hop.unanswered)

    # Links

    def _heard(self, link: Link) -> Hop | None:
        """Returns the hop, if this is an open link of one."""
        hop = self.forwarder.router.hops.get(link.peer_name)
        opened = None if hop is None else hop.peer.find(link)
        if hop is None or opened is None:
            return None
        hop.peer.heard(opened)
        return hop

    def _break(self, link: Link) -> None:
        """RFC 6733 §2.1: a stream that cannot be framed is lost."""
        framer = link.framer
        if framer.oversized and framer.oversized[4] & codes.REQUEST:
            refusal = Refusal(codes.INVALID_MESSAGE_LENGTH, framer.broken)
            request, hop = Message(framer.oversized), self.forwarder.router.hops.get(link.peer_name)
            link.send(answers.error(request, self.node.origin, refusal))
            if hop is not None and hop.peer.find(link) is not None:
                self.forwarder.failures.refused(self.forwarder.subject_of(hop, request), refusal)
        self.node.drop("broken_frame")
        self.peers.disconnected(link, framer.broken)

    def _forget_peers(self) -> None:
        """Once the table is full, peers that have left and have no session give way."""
        peers = self.peers.peers
        if len(peers) < self.node.config.limits.peers or self.node.second == self._swept:
            return
        self._swept = self.node.second
        used = self.tracker.table.by_name
        for name, peer in list(peers.items()):
            spelled_out = peer.configured and peer.settings.identity.lower().encode() == name
            if peer.state is State.CLOSED and peer.enabled and not spelled_out and name not in used:
                del peers[name]
                self.forwarder.router.forget(name)
                self.persistence.forget_peer(name)
