"""Which sessions hold each UE address and subscriber, and so which server (TS 29.213 §7.3).

It follows from the stored sessions, and is kept only where a setting or a choice of PCRF needs it.
"""

from typing import Final, NamedTuple

from proxy.config.schema import Client
from proxy.core.peers import Node
from proxy.core.sessions import bits
from proxy.core.sessions.index import SessionIndex
from proxy.core.sessions.session import Session
from proxy.core.sessions.table import SessionTable
from proxy.policy import ue
from proxy.policy.fields import SHORTHANDS
from proxy.wire import avp, codes, scan

_MAX_HOLDERS: Final = 16  # of one key at one client; the oldest gives way
_NONE: Final[list[bytes]] = []
_IDENTITIES: Final = frozenset({codes.SUBSCRIPTION_ID})
_APN: Final = frozenset({codes.CALLED_STATION_ID})


class Sought(NamedTuple):
    """What a request says of its UE."""

    keys: list[bytes]
    domain: bytes = b""  # IP-Domain-Id
    apn: bytes = b""


class Binding(NamedTuple):
    """The server of a UE's Gx session. Of several, the one that sorts last counts."""

    fit: int
    since: float
    peer: bytes
    host: bytes  # behind that peer, or empty
    realm: bytes
    identities: bytes  # the Gx session's Subscription-Ids
    apn: bytes  # and its Called-Station-Id


def apn_in(shared: bytes) -> bytes:
    apns = avp.values(shared, codes.CALLED_STATION_ID)
    return SHORTHANDS["apn"].normal(apns[0]) if apns else b""


class Bindings:
    def __init__(self, node: Node, table: SessionTable) -> None:
        self.index = SessionIndex()
        self.binds = False  # there is a choice of PCRF
        self.spares = False  # a server has spare_reused_addresses
        self.enabled = False
        self.complete = True  # or the sessions are still being added
        self._node = node
        self._table = table
        self._contesting: set[Session] = set()  # pending, with an address that another holds
        self._lengths = {ue.UE_PREFIX}  # of the IPv6 prefixes
        self._read, self._keys = b"", _NONE  # a new session's are needed twice

    def reset(self, binds: bool, spares: bool) -> None:
        """The caller adds the sessions again."""
        self.index, self.binds, self.spares = SessionIndex(), binds, spares
        self.enabled = binds or spares

    def keys_of(self, personal: bytes) -> list[bytes]:
        if personal is not self._read:
            self._read, self._keys = personal, ue.keys_of(personal)
        return self._keys

    def add(self, session: Session, personal: bytes = b"", is_new: bool = False) -> None:
        """`personal` saves unpacking the session's."""
        for key in self._indexed(session, personal or session.personal):
            self._add(key, session, is_new)

    def accepted(self, session: Session) -> None:
        """Only now has it taken its addresses from their earlier holders."""
        if session in self._contesting:
            self._contesting.remove(session)
            for key in filter(ue.is_address, self._indexed(session, session.personal)):
                self._take(key, session)

    def remove(self, session: Session) -> None:
        self._contesting.discard(session)
        for key in self._indexed(session, session.personal):
            self.index.remove(key, session)

    def change(self, session: Session, personal: bytes) -> None:
        """Before the session gets these."""
        old, new = self._indexed(session, session.personal), self._indexed(session, personal)
        for key in old:
            if key not in new:
                self.index.remove(key, session)
        for key in new:
            if key not in old:
                self._add(key, session, is_new=True)

    def find(self, sought: Sought) -> Binding | None:
        """By address, the longest prefix first, and else by subscriber."""
        best = None
        for key in sought.keys:
            for form in self._covering(key) if key.startswith(ue.IPV6) else [key]:
                for session in self._holders(form):
                    fit = _fit(session, form, sought)
                    if fit >= 0 and session.profile.binds:
                        binding = self._binding(session, fit)
                        best = binding if best is None or binding > best else best
        return best

    def is_reused(self, session: Session) -> bool:
        """Whether its termination would take an address from a newer session at that server.

        Of two sessions from before a restart of the proxy, either may be the newer.
        """
        return session.server.hop.spares_reused_addresses and any(
            other.server.may_answer_for(session.server)
            and (other.is_pending() or other._opened >= session._opened)
            for key in filter(ue.is_address, self._indexed(session, session.personal))
            for other in self._holders(key)
        )

    def _indexed(self, session: Session, personal: bytes) -> list[bytes]:
        if self.binds and session.profile.binds:
            return self.keys_of(personal)
        if not self.spares or session.profile.application == codes.RX:
            return _NONE
        return [key for key in self.keys_of(personal) if ue.is_address(key)]

    def _add(self, key: bytes, session: Session, is_new: bool) -> None:
        others = self.index.find(key)
        if others:
            if session in others:
                return
            own = [other for other in others if other.client is session.client]
            if len(own) >= _MAX_HOLDERS:
                self.index.remove(key, min(own, key=self._since))
            if is_new and ue.is_address(key) and session.is_pending():
                self._contesting.add(session)
            elif is_new and ue.is_address(key):
                self._take(key, session)
        if key.startswith(ue.IPV6):
            self._lengths.add(key[1])
        self.index.add(key, session)

    def _take(self, address: bytes, session: Session) -> None:
        session._bits &= ~bits.SUPPLANTED
        for other in self._holders(address):
            if other is not session:
                other._bits |= bits.SUPPLANTED
                self._table.touch(other)

    def _covering(self, key: bytes) -> list[bytes]:
        return [ue.prefix_key(key[2:], length) for length in self._lengths if length <= key[1]]

    def _holders(self, key: bytes) -> list[Session]:
        found = self.index.find(key)
        if not found:
            return found
        return [
            s for s in found if (s.is_live() or s.is_pending()) and key in ue.keys_of(s.personal)
        ]

    def _since(self, session: Session) -> float:
        """When it opened, or after a restart of the proxy when it was last heard of."""
        if session.is_pending():
            return self._node.epoch + self._node.now
        return self._node.epoch + session._opened if session._opened > -1e8 else session.seen

    def _binding(self, session: Session, fit: int) -> Binding:
        server, identities = session.server, scan(session.personal).only(_IDENTITIES)
        host = server.host if server.has_answered and server.name != server.hop.name else b""
        since, apn = float(self._since(session)), scan(session._shared).only(_APN)
        return Binding(fit, since, server.hop.name, host, server.realm, identities, apn)


def _fit(session: Session, key: bytes, sought: Sought) -> int:
    """How well a holder of this key fits what else is known, or -1 if it cannot be the one."""
    settings, named = session.client.hop.peer.settings, False
    shared = [each for each in ue.keys_of(session.personal) if each in sought.keys]
    if not ue.is_address(key):  # it may have the address too, and have had to give way in the index
        key = next(filter(ue.is_address, shared), key)
    if sought.domain and key.startswith(ue.IPV4):
        domain = (settings.ip_domain or "") if isinstance(settings, Client) else ""
        named = sought.domain.lower() in (domain.lower().encode(), session.client.name)
        if domain and not named:
            return -1
    fit = key[1] if key.startswith(ue.IPV6) else ue.UE_PREFIX if ue.is_address(key) else 0
    for holds in (
        named,
        not all(map(ue.is_address, shared)),
        bool(sought.apn) and sought.apn == apn_in(session._shared),
        not session._bits & bits.SUPPLANTED,
    ):
        fit = 2 * fit + holds
    return fit
