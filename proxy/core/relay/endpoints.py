"""The hosts at the two ends of sessions: how each is reached, and who may speak for it."""

from collections.abc import Iterable
from enum import Enum
from math import inf

from proxy.core.relay import routing, shares
from proxy.core.relay.end_to_end import Counter
from proxy.core.relay.forwarder import Forwarder
from proxy.core.relay.hop import Hop, Transaction
from proxy.core.relay.overload import OWN_WORK
from proxy.core.relay.pace import Pace
from proxy.wire import Message, answers, avp, codes, group_avps


class Capability(Enum):
    """Support for session groups, for one host and application (RFC 9390 §4.1)."""

    UNKNOWN = "unknown"
    AWARE = "aware"
    UNAWARE = "unaware"


class Endpoint:
    """One Origin-Host, in one application, as reached through one peer."""

    def __init__(self, hop: Hop, application: int, host: bytes, realm: bytes, ids: Counter) -> None:
        self.hop = hop
        self.application = application
        self.host = host
        self.name = host.lower()
        self.ids = ids
        self.set_realm(realm)
        self.capability = Capability.UNKNOWN
        self.has_answered = False
        self.advertised = False  # support for groups, since it last may have restarted
        self.origin_state = -1
        self.suspected = inf  # when a changed Origin-State-Id in a request was last looked into
        self.has_old_session = False  # a client has shown one from before the last change
        # The changes of groups that a client may yet refuse, each with its session.
        self.regrouping: dict[Transaction, tuple[object, frozenset[bytes]]] = {}
        self.heard = 0.0
        self.pace = Pace()

    def set_realm(self, realm: bytes) -> None:
        self.realm = realm
        self.origin = answers.origin(self.host, realm)
        self.destination = avp.encode(codes.DESTINATION_REALM, realm)
        self.destination += avp.encode(codes.DESTINATION_HOST, self.host)

    def is_aware(self) -> bool:
        configured = self.hop.aware
        return self.capability is Capability.AWARE if configured is None else configured

    def is_untried(self) -> bool:
        return self.hop.aware is None and self.capability is Capability.UNKNOWN

    def is_proven(self) -> bool:
        """Whether its link vouches for its name. Any peer can write any Origin-Host."""
        return self.name == self.hop.name or self.hop.peer.settings.agent

    def trusted_name(self) -> bytes:
        """Whom the policy's permits take it for."""
        return self.name if self.is_proven() else self.hop.name

    def view(self) -> object:
        """Servers for which this is equal know the same sessions and groups."""
        return self.hop.pool or self.trusted_name()

    def shares_view_with(self, other: "Endpoint") -> bool:
        """Whether the two know the same sessions and groups."""
        same = self.name == other.name and self.is_proven() and other.is_proven()
        return (same or self._is_mate(other.hop)) and self.application == other.application

    def may_answer_for(self, other: "Endpoint") -> bool:
        """Whether a request that is sent to this server may end up at the other."""
        return self.hop is other.hop or self.shares_view_with(other)

    def accepts_client(self, hop: Hop) -> bool:
        """Whether requests through `hop` may touch this client's sessions."""
        return hop is self.hop or hop.name == self.name or hop.peer.settings.agent

    def accepts_server(self, hop: Hop, name: bytes) -> bool:
        """Whether requests from host `name` through `hop` may touch this server's sessions."""
        return (name == self.name and self.accepts_client(hop)) or self._is_mate(hop)

    def has_sent(self, answer: Message, hop: Hop) -> bool:
        """Or a host that shares its sessions. An agent may fail over to one that does not."""
        unnamed = not answer.origin_host or self.name == hop.name
        return unnamed or answer.origin_host.lower() == self.name or self._is_mate(hop)

    def _is_mate(self, hop: Hop) -> bool:
        """The nodes behind one link are one server, unless the link is an agent's."""
        return hop.pools_with(self.hop) or (hop is self.hop and not hop.peer.settings.agent)


class Endpoints:
    def __init__(self, forwarder: Forwarder) -> None:
        self.all: dict[tuple[Hop, int, bytes], Endpoint] = {}
        self.count = 0
        self.behind: dict[Hop, dict[Endpoint, None]] = {}
        self._forwarder = forwarder
        self._offers: dict[tuple[Hop, int], bool] = {}

    def get(self, hop: Hop, application: int, host: bytes, realm: bytes) -> Endpoint:
        """Raises Refusal if there is no room for another."""
        endpoint = self.all.get((hop, application, host))
        if endpoint is None:
            if not self._may_keep(hop, application, host):
                raise shares.no_room("hosts", self._forwarder.node.config.limits.hosts, self.count)
            endpoint = self.ensure(hop, application, host, realm)
        return endpoint

    def own(self, hop: Hop, application: int) -> Endpoint:
        """The peer itself."""
        endpoint = self.all.get((hop, application, hop.name))
        return endpoint or self.ensure(hop, application, hop.identity, hop.realm())

    def ensure(self, hop: Hop, application: int, host: bytes, realm: bytes) -> Endpoint:
        name = host.lower()
        endpoint = self.all.get((hop, application, name))
        if endpoint is None:
            endpoint = Endpoint(hop, application, host, realm, self._forwarder.ids.of(name))
            # Also as it spells itself, to save the lower().
            self.all[hop, application, name] = self.all[hop, application, host] = endpoint
            self.behind.setdefault(hop, {})[endpoint] = None
            self.count += 1
            endpoint.ids.users += 1
        return endpoint

    def forget(self, endpoint: Endpoint) -> None:
        hop = endpoint.hop
        for name in {endpoint.name, endpoint.host}:
            del self.all[hop, endpoint.application, name]
        del self.behind[hop][endpoint]
        if not self.behind[hop]:
            del self.behind[hop]
        self._offers.pop((hop, endpoint.application), None)
        self.count -= 1
        endpoint.ids.users -= 1

    def _may_keep(self, hop: Hop, application: int, host: bytes) -> bool:
        node, name = self._forwarder.node, host.lower()
        if name == hop.name or (hop, application, name) in self.all:
            return True
        held = len(self.behind.get(hop, ()))
        return shares.has_room(self.count, node.config.limits.hosts, held, node.peers)

    def answerer(self, expected: Endpoint, hop: Hop, answer: Message) -> Endpoint:
        """The server that has sent this answer."""
        server, host, node = expected, answer.origin_host, self._forwarder.node
        other = hop is not expected.hop or (host != expected.host and host != b"")
        if other and self._may_keep(hop, expected.application, host or hop.identity):
            realm = answer.origin_realm or expected.realm
            server = self.ensure(hop, expected.application, host or hop.identity, realm)
        elif hop is not expected.hop:
            server = self.own(hop, expected.application)
        # A client may have been the first to name this host, and with any realm.
        misplaced = server.name != hop.name and answer.origin_realm not in (server.realm, b"")
        if misplaced and host.lower() == server.name:
            server.set_realm(answer.origin_realm)
        server.heard = node.now
        return server

    def guess(self, hop: Hop, request: Message) -> Endpoint:
        """The server that will probably answer. The answer itself settles it."""
        if not hop.relays:
            return self.own(hop, request.application)
        node = self._forwarder.node
        host, realm = request.destination_host, request.destination_realm
        # A client chooses this name, and must not use up the server's share of limits.hosts.
        if not host or host.lower() in node.names or 2 * self.count >= node.config.limits.hosts:
            host = hop.identity
        if not realm or (node.config.hide.servers and realm == node.realm):
            realm = hop.realm()
        return self.ensure(hop, request.application, host, realm)

    def owned(self, host: Endpoint, groups: Iterable[bytes]) -> frozenset[bytes]:
        """Only its owner may delete a group (RFC 9390 §3.3). A pool owns its members' groups."""
        peer, link = self._forwarder.router.hops.get(host.name), host.hop
        if host.name in self._forwarder.node.names or (
            peer is not None
            and (
                peer.is_server != link.is_server or not (host.is_proven() or peer.pools_with(link))
            )
        ):
            return frozenset()  # it has written another's name
        names = {host.name, *[mate.name for mate in self._forwarder.router.pool_of(host.hop)]}
        names |= {host.hop.name} if host.hop.pool else set()
        return frozenset([group for group in groups if group_avps.owner(group) in names])

    def learn(self, endpoint: Endpoint, capability: Capability) -> None:
        """Once a host has advertised support, a plain answer concerns one session alone."""
        if not endpoint.advertised:
            endpoint.capability, endpoint.advertised = capability, capability is Capability.AWARE
            endpoint.has_answered = True
            key = endpoint.hop, endpoint.application
            if self._offers.get(key) != endpoint.advertised:
                self._offers.pop(key, None)

    def reconnected(self, hop: Hop, state_changed: bool) -> None:
        """It may have come back with another release."""
        for endpoint in self.behind.get(hop, ()):
            restarted = state_changed and (endpoint.name == hop.name or not hop.relays)
            endpoint.advertised = endpoint.advertised and not restarted
            if endpoint.capability is Capability.UNAWARE or (restarted and not hop.is_server):
                endpoint.capability = Capability.UNKNOWN
            self._offers.pop((hop, endpoint.application), None)

    def takes_offers(self, server: Endpoint) -> bool:
        """Whether a session's first request should offer groups to this server."""
        if server.hop.aware is not None:
            return server.is_aware()
        if server.capability is not Capability.UNKNOWN:
            return server.capability is Capability.AWARE
        if server.name != server.hop.name:
            return True
        # Any host behind this peer may be the one that answers.
        key = server.hop, server.application
        if key not in self._offers:
            behind = [
                e for e in self.behind.get(server.hop, ()) if e.application == server.application
            ]
            known = {e.capability for e in behind if e.has_answered}
            self._offers[key] = known != {Capability.UNAWARE}
        return self._offers[key]

    def route(self, endpoint: Endpoint, tried: tuple[Hop, ...] = ()) -> Hop | None:
        """The hop for a request to this host, or to a server that shares its sessions."""
        home = endpoint.hop
        healthy = home.peer.usable and (home.stalled_at < 0 or home.is_healthy())
        if healthy and not tried and home.has_link_for(endpoint.application):
            return home
        router = self._forwarder.router
        others = []
        if endpoint.name != home.name:
            others = [h for h in [router.named(endpoint.name, home.is_server)] if h is not None]
        behind_agent = endpoint.name != home.name and home.peer.settings.agent
        if behind_agent and not home.is_server:
            others += router.client_agents(endpoint.application)
        elif home.is_server:
            for hop in router.servers(endpoint.realm, endpoint.application):
                if behind_agent and hop.peer.settings.agent:
                    others.append(hop)
            others += router.pool_of(home)
        hops = [
            hop for hop in dict.fromkeys([home, *others]) if hop.has_link_for(endpoint.application)
        ]
        return routing.choose(hops, tried)

    def room(self, endpoint: Endpoint, size: int = 0, may_end: bool = False) -> int:
        """How many requests of the proxy's own it can take now. Ordinary traffic goes first.

        No overload report stops those that `may_end` sessions.
        """
        hop, node = self.route(endpoint), self._forwarder.node
        # After a broken link, freeDiameter drops what it is sent until its watchdogs are through.
        if hop is None or node.now < hop.peer.since + node.settle:
            return 0
        settings = endpoint.hop.peer.settings
        window = 1 if self._forwarder.overload.load(hop) >= OWN_WORK else settings.window
        if self._forwarder.doic.reports:
            doic = self._forwarder.doic
            window = doic.window(hop, endpoint.application, endpoint.name, window, may_end)
            if not window:
                return 0
        return endpoint.pace.room(window, settings.rate, node.now, size)
