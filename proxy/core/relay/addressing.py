"""Destination AVPs for a request that a session binds to one host."""

from proxy.core.relay.endpoints import Endpoint
from proxy.core.relay.forwarder import Forwarder
from proxy.core.relay.hop import Hop
from proxy.wire import Message, avp, codes, replace


def host_for(endpoint: Endpoint, hop: Hop) -> bytes:
    """The host to name through this hop. An agent that is yet to choose a host has none."""
    if hop.relays:
        unchosen = hop.is_server and not endpoint.has_answered and endpoint.name == hop.name
        return b"" if unchosen else endpoint.host
    return endpoint.host if hop is endpoint.hop else hop.identity


def destination(endpoint: Endpoint, hop: Hop) -> bytes:
    """For a request of the proxy's own."""
    if hop is endpoint.hop and (endpoint.has_answered or not hop.is_server):
        return endpoint.destination
    host = host_for(endpoint, hop)
    realm = avp.encode(codes.DESTINATION_REALM, endpoint.realm)
    return realm + avp.encode(codes.DESTINATION_HOST, host) if host else realm


def readdress(
    forwarder: Forwarder, request: Message, body: bytes, endpoint: Endpoint, hop: Hop
) -> bytes:
    """A peer's request keeps its bytes, unless they would lead the next hop astray."""
    named = request.destination_host
    if forwarder.node.hides:
        hide = forwarder.node.config.hide
        if hide.servers if hop.is_server else hide.clients:
            body = replace(body, {codes.DESTINATION_REALM: endpoint.realm})
    if hop is endpoint.hop and (
        named == endpoint.host or (not named and endpoint.name == hop.name)
    ):
        return body
    host = host_for(endpoint, hop)
    if not host or named.lower() == host.lower():
        return body
    if not named:
        return body + avp.encode(codes.DESTINATION_HOST, host) if hop.relays else body
    # A server that answered under another name than the one asked for will do so again.
    known = named.lower() in forwarder.node.names or forwarder.router.named(named, is_server=True)
    if hop.is_server and not known and hop is endpoint.hop and not hop.relays:
        return body
    return replace(body, {codes.DESTINATION_HOST: host})
