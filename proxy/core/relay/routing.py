"""The next hop for a request that no session binds (RFC 6733 §6.1)."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Final

from proxy.config.schema import Server
from proxy.core.peers import Node, Peer, applications
from proxy.core.relay.hop import Hop
from proxy.wire import Refusal, avp, codes
from proxy.wire.message import HAS_ROUTE_RECORD, Message
from proxy.wire.overload_avps import IDLE

_MAX_CACHED_ROUTES: Final = 1024


class Router:
    def __init__(self, node: Node) -> None:
        self.hops: dict[bytes, Hop] = {}
        self.server_hops: dict[bytes, Hop] = {}
        self._client_relays: dict[bytes, Hop] = {}
        self._node = node
        self._routes: dict[tuple[bytes, int], list[Hop]] = {}

    def hop(self, peer: Peer) -> Hop:
        hop = self.hops.get(peer.name)
        if hop is None or hop.peer is not peer:
            stale, hop = hop, Hop(peer)
            if stale is None or peer.configured:
                self.hops[peer.name] = hop
            self.refresh([hop])
        return hop

    def refresh(self, hops: Iterable[Hop]) -> None:
        """Their settings or capabilities have changed."""
        for hop in hops:
            hop.refresh(self._node.config.hide)
            self._file(hop.name)

    def forget(self, name: bytes) -> None:
        self.hops.pop(name, None)
        self._file(name)

    def pool_of(self, hop: Hop) -> list[Hop]:
        """The other servers that share its sessions."""
        return [
            mate for mate in self.server_hops.values() if mate is not hop and mate.pools_with(hop)
        ]

    def has_stand_in(self, hop: Hop) -> bool:
        """Whether others that are up can take the new sessions that this server gets."""
        served = hop.peer.capabilities.applications - {codes.RELAY} or {codes.GX}
        return all(
            any(other.is_up() and not other.peer.draining for other in servers)
            for application in served
            if hop in (servers := self.servers(hop.realm(), application))
        )

    def _file(self, name: bytes) -> None:
        hop = self.hops.get(name)
        if name in self.server_hops or (hop is not None and hop.is_server):
            self._routes.clear()
        if hop is not None and hop.is_server:
            self.server_hops[name] = hop
        else:
            self.server_hops.pop(name, None)
        if hop is not None and hop.relays and not hop.is_server:
            self._client_relays[name] = hop
        else:
            self._client_relays.pop(name, None)
        self._node.peers, self._node.clients = (
            len(self.hops),
            len(self.hops) - len(self.server_hops),
        )

    def route(
        self,
        request: Message,
        to_server: bool,
        tried: tuple[Hop, ...],
        among: list[Hop] | None = None,
    ) -> Hop:
        """Raises Refusal if there is no way. `among` takes the place of the realm's servers."""
        named = self.named(request.destination_host, to_server)
        if named is not None and named.is_up() and named not in tried:
            return named
        if among is not None:
            candidates = among
        elif to_server:
            candidates = self.servers(request.destination_realm, request.application)
        else:
            candidates = self._clients(request)
        if named is not None:  # §5.5.4: only its pool, or an agent, can stand in for a named host
            candidates = [h for h in candidates if h.pools_with(named) or h.peer.settings.agent]
        if request.marks & HAS_ROUTE_RECORD:  # §6.1.7
            passed = {name.lower() for name in request.values(codes.ROUTE_RECORD)}
            candidates = [hop for hop in candidates if hop.name not in passed]
        chosen = choose(candidates, tried)
        if chosen is None:
            raise self._no_route(request, named, to_server)
        return chosen

    def is_addressed(self, request: Message, servers: list[Hop]) -> bool:
        """Whether its Destination-Host is a server, or may be one behind an agent."""
        host = request.destination_host
        if not host or host.lower() in self._node.names:
            return False
        return self.named(host, is_server=True) is not None or any(h.relays for h in servers)

    def is_between_servers(self, source: Hop, request: Message) -> bool:
        """For a server's request in an application that is only relayed, such as Sy."""
        host, application = request.destination_host, request.application
        if host and host.lower() not in self._node.names:
            return self.named(host, is_server=True) not in (None, source)
        maker = self.named(request.session_id.partition(b";")[0], is_server=False)
        servers = self.servers_for(source, request.destination_realm, application)
        if maker is not None or not any(_advertises(hop, application) for hop in servers):
            return False
        return not any(_advertises(h, application) for h in self.hops.values() if not h.is_server)

    def servers_for(self, source: Hop, realm: bytes, application: int) -> list[Hop]:
        """A server is not served by its own kind: those that advertise just what it does."""
        servers = self.servers(realm, application)
        if not source.is_server:
            return servers
        own = source.peer.capabilities.applications
        return [hop for hop in servers if hop.peer.capabilities.applications != own]

    def has_choice_of_pcrf(self) -> bool:
        patterns = [s for s in self._node.config.server if any(c in s.identity for c in "*?[")]
        if any(not s.pool and codes.GX in (s.applications or [codes.GX]) for s in patterns):
            return True
        return count_pcrfs([h for h in self.server_hops.values() if h.peer.configured]) > 1

    def named(self, host: bytes, is_server: bool) -> Hop | None:
        hop = self.hops.get(host.lower()) if host else None
        known = hop is not None and hop.is_server == is_server and hop.peer.configured
        return hop if known else None

    def servers(self, realm: bytes, application: int) -> list[Hop]:
        """The servers of a realm and application, up or not. No realm means the proxy's own."""
        found = self._routes.get((realm, application))
        if found is None:
            if len(self._routes) >= _MAX_CACHED_ROUTES:
                self._routes.clear()
            found = [hop for hop in self._of_realm(realm) if supports(hop, application)]
            self._routes[realm, application] = found
        return found

    def client_agents(self, application: int) -> list[Hop]:
        agents = [hop for hop in self._client_relays.values() if hop.peer.settings.agent]
        return [hop for hop in agents if supports(hop, application)]

    def redirected(self, answer: Message, is_server: bool, tried: tuple[Hop, ...]) -> Hop | None:
        """The first Redirect-Host that is an open peer (§6.1.8). The proxy dials no others."""
        for uri in answer.values(codes.REDIRECT_HOST):
            host = uri.rpartition(b"//")[2].partition(b";")[0].partition(b":")[0]
            hop = self.named(host, is_server)
            if hop is not None and hop.is_up() and hop not in tried:
                return hop
        return None

    def _of_realm(self, realm: bytes) -> list[Hop]:
        servers = [hop for hop in self.server_hops.values() if hop.peer.configured]
        name = (realm or self._node.realm).lower()
        found = [hop for hop in servers if serves(hop, name)]
        # A client that sees only the proxy knows no realm but the proxy's.
        hidden = self._node.config.hide.servers and name == self._node.realm.lower()
        return servers if not found and (hidden or not realm) else found

    def _clients(self, request: Message) -> list[Hop]:
        host, application = request.destination_host.lower(), request.application
        clients = [hop for hop in self._client_relays.values() if supports(hop, application)]
        # For another host only those: a gateway's 5002 would make the server drop a live session.
        if not host or host in self._node.names:
            # RFC 6733 §8.8: a Session-Id begins with the identity of the client that made it.
            maker = self.named(request.session_id.partition(b";")[0], is_server=False)
            if maker is not None:
                return [maker]
            if not clients:
                clients = [
                    h for h in self.hops.values() if not h.is_server and supports(h, application)
                ]
                if host:
                    return clients if len(clients) == 1 else []
        realm = request.destination_realm.lower()
        return [h for h in clients if serves(h, realm)] or [h for h in clients if h.relays]

    def _no_route(self, request: Message, named: Hop | None, to_server: bool) -> Refusal:
        realm, application = request.destination_realm, request.application
        if named is not None or (request.destination_host and not to_server):
            host = avp.printable(request.destination_host)
            return Refusal(codes.UNABLE_TO_DELIVER, f"{host} cannot be reached")
        what = f"application {application} in realm {avp.printable(realm)}"
        if not to_server or self.servers(realm, application):
            return Refusal(codes.UNABLE_TO_DELIVER, f"no peer for {what} is available")
        if not self._of_realm(realm):
            if any(not hop.realm() for hop in self.server_hops.values()):
                return Refusal(codes.UNABLE_TO_DELIVER, f"no server for {what} has connected")
            return Refusal(codes.REALM_NOT_SERVED, f"no server serves realm {avp.printable(realm)}")
        served = application in applications.known(self._node.config)
        result = codes.UNABLE_TO_DELIVER if served else codes.APPLICATION_UNSUPPORTED
        return Refusal(result, f"no server supports {what}")


def choose(candidates: list[Hop], tried: tuple[Hop, ...]) -> Hop | None:
    """By health, then by priority, then by smooth weighted round robin. One that drains is last."""
    if len(candidates) == 1 and not tried:
        return candidates[0] if candidates[0].is_up() else None
    up = [hop for hop in candidates if hop.is_up() and hop not in tried]
    up = [hop for hop in up if not hop.peer.draining] or up
    up = [hop for hop in up if hop.is_healthy()] or up
    if not up:
        return None
    first = min([_rank(hop)[0] for hop in up])
    up = [hop for hop in up if _rank(hop)[0] == first]
    loads = [hop.load for hop in up if hop.load >= 0]
    usual = sum(loads) // len(loads) if loads else IDLE
    best, total = None, 0
    for hop in up:
        weight = _rank(hop)[1] * max(hop.load if hop.load >= 0 else usual, 1)  # RFC 8583 §6.2
        hop.credit += weight
        total += weight
        if best is None or hop.credit > best.credit:
            best = hop
    assert best is not None
    best.credit -= total
    return best


def count_pcrfs(servers: list[Hop]) -> int:
    """A pool is one."""
    return len({hop.pool or hop.name for hop in servers if supports(hop, codes.GX)})


def _advertises(hop: Hop, application: int) -> bool:
    return application in hop.peer.capabilities.applications


def _rank(hop: Hop) -> tuple[int, int]:
    settings = hop.peer.settings
    return (settings.priority, settings.weight) if isinstance(settings, Server) else (1, 1)


def serves(hop: Hop, realm: bytes) -> bool:
    settings = hop.peer.settings
    patterns = settings.realms if isinstance(settings, Server) else ()
    return realm == hop.realm().lower() or any(
        fnmatchcase(realm, p.lower().encode()) for p in patterns
    )


def supports(hop: Hop, application: int) -> bool:
    settings = hop.peer.settings
    allowed = settings.applications if isinstance(settings, Server) else ()
    if allowed and application not in allowed:
        return False
    advertised = hop.peer.capabilities.applications  # empty until it has connected
    return not advertised or application in advertised or codes.RELAY in advertised
