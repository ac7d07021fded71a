"""The server for a request that has no session yet.

In order: its Destination-Host, a binding, the first route that matches, and priority and weight.
"""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint, Endpoints, Forwarder, Hop, routing
from proxy.core.sessions.bindings import Binding, Bindings, Sought, apn_in
from proxy.policy import ue
from proxy.policy.policy import Context
from proxy.policy.routes import Route
from proxy.wire import Message, Refusal, codes

Kept = tuple[bytes, bytes]
"""As `Policy.facts` gives them."""

_IP_CAN_SESSION_NOT_AVAILABLE: Final = 5065  # TS 29.214 §5.5


class Selection:
    def __init__(
        self,
        forwarder: Forwarder,
        endpoints: Endpoints,
        bindings: Bindings,
        wanted: Wanted,
        profiles: dict[int, Profile],
    ) -> None:
        self.elsewhere: Binding | None = None  # another instance's, for the request in hand
        self._forwarder = forwarder
        self._router = forwarder.router
        self._endpoints = endpoints
        self._bindings = bindings
        self._wanted = wanted
        self._profiles = profiles
        forwarder.select = self._for_relay

    def choose(
        self, source: Hop, request: Message, kept: Kept, tried: tuple[Hop, ...]
    ) -> tuple[Hop, Binding | None]:
        """Raises Refusal if there is none."""
        router, policy = self._router, self._wanted.policy
        if not (self._bindings.binds or policy.steers or source.is_server):
            return router.route(request, to_server=True, tried=tried), None
        realm, routes = request.destination_realm, []
        if policy.steers:
            context = Context(source.name, request.origin_realm.lower(), request.application)
            realm = policy.rewrites.realm_for(context, kept, request) or realm
            routes = policy.routes.matching(context, kept, request)
        servers = router.servers_for(source, realm, request.application)
        if not router.is_addressed(request, servers):
            binding = self._binding(request, kept)
            bound = [] if binding is None else self._reaching(binding, request, servers)
            for hop in bound:
                if hop.is_up() and hop not in tried:
                    return hop, binding
            if bound and request.application == codes.RX:  # no other PCRF knows the UE
                raise self._forwarder.undeliverable(bound[0], "is not connected")
            for route in routes:
                own = self._servers_of(route, source)
                among = [hop for hop in own if routing.supports(hop, request.application)]
                if among or not (own or source.is_server):  # none has connected yet
                    return self._by_route(route, among, tried), None
            self._check_unbound(request, kept, servers)
        return router.route(request, to_server=True, tried=tried, among=servers), None

    def endpoint(self, hop: Hop, request: Message, binding: Binding | None) -> Endpoint:
        """Behind an agent, a binding says which host."""
        if binding is None or not binding.host or not hop.relays:
            return self._endpoints.guess(hop, request)
        server = self._endpoints.ensure(hop, request.application, binding.host, binding.realm)
        server.has_answered = True
        return server

    def sought(self, request: Message, kept: Kept) -> Sought | None:
        """What a binding for this request would be found by, if it can have one."""
        profile = self._profiles.get(request.application)
        if profile is None or not self._bindings.binds:
            return None
        if profile.binds:
            for key in self._bindings.keys_of(kept[1]):
                if not ue.is_address(key):  # the IMSI alone, since devices may share an MSISDN
                    return Sought([key], b"", b"")
        elif request.application == codes.RX and (keys := ue.keys_of(kept[1])):
            domains = request.values(codes.IP_DOMAIN_ID)
            return Sought(keys, domains[0] if domains else b"", apn_in(kept[0]))
        return None

    def _for_relay(self, source: Hop, request: Message, tried: tuple[Hop, ...]) -> Hop:
        policy = self._wanted.policy
        is_read = policy.steers or request.application in self._profiles
        kept = policy.facts(request) if is_read else (b"", b"")
        return self.choose(source, request, kept, tried)[0]

    def _binding(self, request: Message, kept: Kept) -> Binding | None:
        sought = self.sought(request, kept)
        if sought is None:
            return None
        own, other = self._bindings.find(sought), self.elsewhere
        return own if other is None or (own is not None and own > other) else other

    def _reaching(self, binding: Binding, request: Message, servers: list[Hop]) -> list[Hop]:
        """That server, and those that can stand in for it."""
        router = self._router
        own = router.named(binding.peer, is_server=True)
        if own is None:
            return []
        hops = [own, *router.pool_of(own)]
        if binding.host and own.peer.settings.agent:
            hops += [hop for hop in servers if hop.peer.settings.agent]
        routed = any(route.names(own.name, own.pool) for route in self._wanted.policy.routes.each)
        return [
            hop
            for hop in hops
            if hop in servers or (routed and routing.supports(hop, request.application))
        ]

    def _servers_of(self, route: Route, source: Hop) -> list[Hop]:
        return [
            hop
            for hop in self._router.server_hops.values()
            if route.names(hop.name, hop.pool) and hop.peer.configured and hop is not source
        ]

    def _by_route(self, route: Route, servers: list[Hop], tried: tuple[Hop, ...]) -> Hop:
        hop = routing.choose(servers, tried)
        if hop is None:
            raise Refusal(codes.UNABLE_TO_DELIVER, f'no server of "{route.name}" is available')
        route.hits += not tried
        return hop

    def _check_unbound(self, request: Message, kept: Kept, servers: list[Hop]) -> None:
        """Any PCRF but one would refuse it, so the answer may as well say why."""
        profile = self._profiles.get(request.application)
        if profile is None or not profile.needs_binding or request.command != codes.AA:
            return
        is_update = request.number(codes.RX_REQUEST_TYPE) == 1
        if self._bindings.complete and not is_update and routing.count_pcrfs(servers) > 1:
            cause = "no Gx session through the proxy has this UE's address or subscriber"
            if not ue.keys_of(kept[1]):
                cause = "the request has no UE address, IMSI or MSISDN"
            refusal = Refusal(_IP_CAN_SESSION_NOT_AVAILABLE, f"no binding to a PCRF: {cause}")
            refusal.vendor = codes.VENDOR_3GPP
            raise refusal
