"""The peer table (RFC 6733 §2.6): who may connect, whom to dial, and links without a peer yet."""

import ipaddress
from collections import Counter
from fnmatch import fnmatchcase
from typing import Final

from proxy.config.schema import Client, PeerSettings, Server
from proxy.core.peers import applications, capabilities
from proxy.core.peers.applications import Applications
from proxy.core.peers.link import Link
from proxy.core.peers.node import Node
from proxy.core.peers.peer import Advertiser, Observer, Peer
from proxy.policy.cache import Cache
from proxy.wire import Message, Refusal, answers, avp, codes
from proxy.wire.message import MAX_NAME_SIZE

_PEERS_PER_TICK: Final = 256
_MAX_CER_SIZE: Final = 65536  # less room than an admitted peer gets
_NONE: Final[Applications] = frozenset()
_LINK_SETTINGS: Final = (
    "connect",
    "transport",
    "extra_addresses",
    "local_addresses",
    "tls",
    "host_ip_addresses",
)


class PeerTable(Advertiser):
    def __init__(self, node: Node, observer: Observer) -> None:
        self.peers: dict[bytes, Peer] = {}
        self.ready: list[Link] = []  # links with something for the shell to do
        self.dials: list[tuple[Link, PeerSettings]] = []  # connections for the shell to make
        self.handshakes: dict[Link, None] = {}  # accepted, and yet to send a CER
        self.stopping = False
        self._node = node
        self._observer = observer
        self._servers: list[Peer] = []
        self._server_names: Cache[bytes, bool] = Cache()
        self._unticked: list[Peer] = []

    def settings_for(self, name: bytes) -> PeerSettings | None:
        """A name spelled out comes before a glob, and a server before a client."""
        config = self._node.config
        text = name.decode("utf-8", "replace")
        entries: list[PeerSettings] = [*config.server, *config.client]
        exact = [entry for entry in entries if entry.identity.lower() == text]
        found = exact or [entry for entry in entries if fnmatchcase(text, entry.identity.lower())]
        return found[0] if found else None

    def names_a_server(self, name: bytes) -> bool:
        known = self._server_names.entries.get(name)
        if known is None:
            known = isinstance(self.settings_for(name), Server)
            self._server_names.put(name, known, len(name))
        return known

    def configure(self) -> None:
        """Follow the configuration. A link stays unless its own settings have changed."""
        self._server_names = Cache()
        config = self._node.config
        for peer in list(self.peers.values()):
            settings = self.settings_for(peer.name)
            peer.configured = settings is not None and type(settings) is type(peer.settings)
            if settings is None or not peer.configured:
                peer.stop(codes.DO_NOT_WANT_TO_TALK_TO_YOU)
                continue
            moved = any(getattr(settings, k) != getattr(peer.settings, k) for k in _LINK_SETTINGS)
            peer.settings = settings
            for opened in peer.links:
                opened.watchdog.twinit = config.timeouts.watchdog
                opened.link.framer.limit = config.limits.message_size
            if moved or any(_barred(settings, opened.link) for opened in peer.links):
                peer.stop(codes.REBOOTING)
        for entry in (*config.server, *config.client):
            if not any(character in entry.identity for character in "*?["):
                self._configured(entry.identity.lower().encode(), entry)
        self.renegotiate()

    def applications_for(self, peer: Peer, theirs: Applications) -> Applications:
        config = self._node.config
        if peer.is_server:
            return applications.for_server(config, theirs)
        each = []
        for settings in config.server:
            offers = [s.offered() for s in self._servers if s.settings is settings and s.configured]
            each += [applications.served_by(config, settings, o, theirs) for o in offers or [_NONE]]
        return applications.for_client(
            config, _NONE.union(*each), theirs, all_known=bool(each) and all(each)
        )

    def renegotiate(self) -> None:
        """After a change in what the servers serve."""
        self._servers = [peer for peer in self.peers.values() if peer.is_server]
        for peer in self.peers.values():
            peer.renegotiate()

    def remembered(self, name: bytes, is_server: bool) -> Peer:
        """The peer that stored state names, whether or not it is still configured."""
        settings = self.settings_for(name)
        if settings is not None and isinstance(settings, Server) == is_server:
            return self._configured(name, settings)
        identity = avp.printable(name)
        settings = Server(identity=identity) if is_server else Client(identity=identity)
        peer = self.peers.get(name)
        if peer is None or peer.is_server != is_server:
            peer = Peer(self._node, name, settings, self._observer, self)
            peer.configured = False
            self.peers.setdefault(name, peer)
        return peer

    def accept(self) -> Link:
        """A link for a connection that has come in."""
        limit = self._node.config.limits.handshakes
        if len(self.handshakes) >= limit:
            # The oldest from the address with the most gives way, so none can lock a peer out.
            counts = Counter([link.remote_address for link in self.handshakes])
            oldest = max(self.handshakes, key=lambda link: counts[link.remote_address])
            self._turn_away(oldest, f"limits.handshakes ({limit}) is reached")
        link = self._new_link()
        link.framer.limit = min(link.framer.limit, _MAX_CER_SIZE)
        self.handshakes[link] = None
        return link

    def connected(self, link: Link) -> None:
        peer = self.peers[link.peer_name]
        if reason := _barred(peer.settings, link):
            peer.disconnected(link, f"it {reason}")
        else:
            peer.conn_ack(link)

    def disconnected(self, link: Link, reason: str) -> None:
        if link.closed:
            return
        if link in self.handshakes:
            self._turn_away(link, reason)
        else:
            self.peers[link.peer_name].disconnected(link, reason)

    def receive(self, link: Link, message: Message) -> None:
        """A common message, or any message on a link that is not open."""
        if link.peer_name:
            self.peers[link.peer_name].receive(link, message)
        elif message.is_request and message.command == codes.CAPABILITIES_EXCHANGE:
            self._receive_cer(link, message)
        else:
            self._turn_away(link, "its first message was not a CER")  # §5.6.1

    def tick(self) -> None:
        for link in [link for link in self.handshakes if self._node.now >= link.deadline]:
            self._turn_away(link, "no CER within timeouts.handshake")
        unticked = self._unticked or list(self.peers.values())
        self._unticked = unticked[_PEERS_PER_TICK:]
        for peer in unticked[:_PEERS_PER_TICK]:
            peer.tick()
            if peer.wants_to_dial() and not self.stopping and not self._is_too_early(peer):
                link = self._new_link()
                peer.start(link)
                self.dials.append((link, peer.settings))

    def stop(self) -> None:
        self.stopping = True
        for link in list(self.handshakes):
            self._turn_away(link, "the proxy is stopping")
        for peer in list(self.peers.values()):
            peer.stop(codes.REBOOTING)

    def _is_too_early(self, peer: Peer) -> bool:
        """A client is dialled only once each server that was never seen has been tried."""
        return not peer.is_server and any(
            server.initiator is not None and not server.failures and not server.offers
            for server in self._servers
        )

    def _receive_cer(self, link: Link, cer: Message) -> None:
        ours = _NONE
        try:
            theirs = capabilities.read(cer)
            peer = self._admit(link, theirs.identity.lower())
            ours = self.applications_for(peer, theirs.forms)
            capabilities.check(link, cer, theirs, applications.ids(ours))
            peer.conn_cer(link, cer, theirs)
        except Refusal as refusal:
            extra = answers.explain(refusal)
            if not codes.is_protocol_error(refusal.result):
                extra = capabilities.advertise(self._node, link, None, ours) + extra
            link.send(answers.answer(cer, self._node.origin, refusal.result, extra))
            self._turn_away(link, refusal.reason)
        else:
            del self.handshakes[link]
            link.framer.limit = self._node.config.limits.message_size

    def _admit(self, link: Link, name: bytes) -> Peer:
        label = avp.printable(name)
        settings = self.settings_for(name) if len(name) <= MAX_NAME_SIZE else None
        if settings is None or name == self._node.name:
            raise Refusal(codes.UNKNOWN_PEER, f"{label} is not a configured peer")
        if reason := _barred(settings, link):
            raise Refusal(codes.UNKNOWN_PEER, f"{label} {reason}")
        limit = self._node.config.limits.peers
        if name not in self.peers and len(self.peers) >= limit:
            raise Refusal(codes.TOO_BUSY, f"limits.peers ({limit}) is reached")
        peer = self._configured(name, settings)
        if not peer.enabled or self.stopping:
            raise Refusal(codes.UNABLE_TO_COMPLY, f"{label} is disabled, or the proxy is stopping")
        return peer

    def _configured(self, name: bytes, settings: PeerSettings) -> Peer:
        peer = self.peers.get(name)
        if peer is None or peer.is_server != isinstance(settings, Server):
            if peer is not None:
                for opened in peer.links:
                    peer.disconnected(opened.link, "it has changed sides")
            peer = self.peers[name] = Peer(self._node, name, settings, self._observer, self)
        return peer

    def _new_link(self) -> Link:
        config = self._node.config
        deadline = self._node.now + config.timeouts.handshake
        return Link(self.ready, config.limits.message_size, deadline)

    def _turn_away(self, link: Link, reason: str) -> None:
        del self.handshakes[link]
        link.close()
        self._node.drop("connection_refused")
        self._node.log("warning", "connection refused", address=link.remote_address, reason=reason)


def _barred(settings: PeerSettings, link: Link) -> str:
    """Why this peer may not use this link, if so."""
    if settings.tls and link.certified is None:
        return "must connect with TLS"
    if settings.networks:
        address = ipaddress.ip_address(link.remote_address.partition("%")[0])
        if not any(address in network for network in settings.networks):
            return f"may not connect from {address}"
    return ""
