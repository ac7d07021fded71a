"""What a CER or CEA says, and whether two nodes can work together (RFC 6733 §5.3)."""

from typing import Final, NamedTuple

from proxy.config.schema import PeerSettings
from proxy.core.peers.applications import Application, Applications, ids
from proxy.core.peers.link import Link
from proxy.core.peers.node import Node
from proxy.wire import Message, Refusal, answers, avp, codes
from proxy.wire.message import MAX_NAME_SIZE

_TLS_INBAND: Final = 1
_MAX_APPLICATIONS: Final = 256


class Capabilities(NamedTuple):
    identity: bytes = b""
    realm: bytes = b""
    product: bytes = b""
    applications: frozenset[int] = frozenset()
    origin_state: int = -1
    forms: Applications = frozenset()


def advertise(node: Node, link: Link, settings: PeerSettings | None, forms: Applications) -> bytes:
    """The AVPs that follow Origin-Host and Origin-Realm in the proxy's CER or CEA."""
    addresses = (settings.host_ip_addresses if settings else ()) or link.local_addresses
    parts = [avp.address(codes.HOST_IP_ADDRESS, address) for address in addresses]
    parts.append(avp.unsigned(codes.VENDOR_ID, 0))
    parts.append(avp.encode(codes.PRODUCT_NAME, b"dgproxy", 0))
    parts.append(avp.unsigned(codes.ORIGIN_STATE_ID, node.origin_state))
    for vendor in sorted({form.vendor for form in forms} - {0}):
        parts.append(avp.unsigned(codes.SUPPORTED_VENDOR_ID, vendor))
    # Some peers look only for the bare id, others only for the vendor-specific form.
    parts += dict.fromkeys([_bare(form) for form in sorted(forms)])
    for form in sorted(forms):
        if form.vendor:
            members = avp.unsigned(codes.VENDOR_ID, form.vendor) + _bare(form)
            parts.append(avp.encode(codes.VENDOR_SPECIFIC_APPLICATION_ID, members))
    return b"".join(parts)


def read(message: Message) -> Capabilities:
    """Raises Refusal if the message does not say who sent it."""
    if message.fault is not None:
        raise Refusal(message.fault.result, message.fault.reason, message.fault.failed_avp)
    if not message.origin_host:
        raise answers.missing(codes.ORIGIN_HOST, "Origin-Host")
    if not message.origin_realm:
        raise answers.missing(codes.ORIGIN_REALM, "Origin-Realm")
    if len(message.origin_host) <= MAX_NAME_SIZE and (refusal := message.overlong_name()):
        raise refusal  # a host with such a name is an unknown peer
    runs = [(message.body, 0)]
    for run in message.values(codes.VENDOR_SPECIFIC_APPLICATION_ID):
        runs.append((run, max(avp.number(run, codes.VENDOR_ID), 0)))
    listed = [
        Application(int.from_bytes(value), vendor, accounting=key == codes.ACCT_APPLICATION_ID)
        for run, vendor in runs
        for key in (codes.AUTH_APPLICATION_ID, codes.ACCT_APPLICATION_ID)
        for value in avp.values(run, key)
        if len(value) == 4 and any(value)
    ]
    forms = frozenset(list(dict.fromkeys(listed))[:_MAX_APPLICATIONS])
    product = b"".join(message.values(codes.PRODUCT_NAME)[:1])[:MAX_NAME_SIZE]
    identity, realm = message.origin_host, message.origin_realm
    return Capabilities(identity, realm, product, ids(forms), message.origin_state, forms)


def check(link: Link, message: Message, theirs: Capabilities, ours: frozenset[int]) -> None:
    """Raises Refusal unless the link can be opened."""
    if link.certified is not None and not certifies(link.certified, theirs.identity.lower()):
        reason = f"the certificate does not name {avp.printable(theirs.identity)}"
        raise Refusal(codes.UNKNOWN_PEER, reason)
    if codes.RELAY not in theirs.applications and theirs.applications.isdisjoint(ours):
        reason = f"no common application: the proxy serves {', '.join(map(str, sorted(ours)))}"
        raise Refusal(codes.NO_COMMON_APPLICATION, reason)
    security = {int.from_bytes(value) for value in message.values(codes.INBAND_SECURITY_ID)}
    if security == {_TLS_INBAND} and link.certified is None:
        reason = "TLS after the capabilities exchange is not supported: start with TLS"
        raise Refusal(codes.NO_COMMON_SECURITY, reason)


def _bare(form: Application) -> bytes:
    key = codes.ACCT_APPLICATION_ID if form.accounting else codes.AUTH_APPLICATION_ID
    return avp.unsigned(key, form.id)


def certifies(names: tuple[bytes, ...], identity: bytes) -> bool:
    # A wildcard stands for exactly one label (RFC 6125 §6.4.3).
    return identity in names or b"*." + identity.partition(b".")[2] in names
