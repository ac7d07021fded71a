"""A peer's group command, cut so that a copy for any member is a few joins."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.relay import Endpoint, Hop, addressing
from proxy.core.sessions import Session
from proxy.wire import avp, codes, group_avps
from proxy.wire.message import HAS_CLASS, Message

_DESTINATION: Final = frozenset({codes.DESTINATION_HOST, codes.DESTINATION_REALM})
_NEVER_COPIED: Final = group_avps.KEYS | {codes.SESSION_ID}
_NOT_IN_A_RELEASE: Final = frozenset(
    {codes.TERMINATION_CAUSE, codes.CLASS, codes.RE_AUTH_REQUEST_TYPE, codes.SESSION_RELEASE_CAUSE}
)


class Template:
    def __init__(self, request: Message, profile: Profile, source: Hop) -> None:
        self.command = request.command
        self._to_server = not source.is_server
        self._route_record = source.route_record
        self._profile = profile
        self._has_class = self._to_server or request.marks & HAS_CLASS != 0
        self._avps = [(key, whole) for key, whole in request.avps() if key not in _NEVER_COPIED]
        if (
            source.is_server
            and profile.releases(request)
            and self.command != profile.release_command
        ):
            # A server's STR, or an ASR on Gx, becomes what ends a session in this application.
            self.command = profile.release_command
            self._has_class = False
            self._avps = [(key, whole) for key, whole in self._avps if key not in _NOT_IN_A_RELEASE]
            self._avps += avp.split(profile.release_avps)
        self.numbered = self._to_server and request.request_number >= 0
        self._endpoint: Endpoint | None = None
        self._hop: Hop | None = None
        self._last = (b"", b"")
        self._cuts: dict[tuple[Endpoint, Hop], tuple[bytes, bytes]] = {}

    def body(
        self, session: Session, target: Endpoint, hop: Hop, named: bool, number: int, extra: bytes
    ) -> bytes:
        """The named session alone keeps every AVP. `extra` goes before the Route-Record."""
        if named:
            before, after = self._cut(target, hop, named=True)
        else:
            if target is not self._endpoint or hop is not self._hop:
                if (target, hop) not in self._cuts:
                    self._cuts[target, hop] = self._cut(target, hop, named=False)
                self._endpoint, self._hop, self._last = target, hop, self._cuts[target, hop]
            before, after = self._last
            if self._has_class:
                extra = session.classes + extra
        if self.numbered:
            before += avp.unsigned(codes.CC_REQUEST_NUMBER, number & 0xFFFFFFFF)
        session_id = avp.encode(codes.SESSION_ID, session.wire_id())
        return b"".join([session_id, before, after, extra, self._route_record])

    def _cut(self, target: Endpoint, hop: Hop, named: bool) -> tuple[bytes, bytes]:
        """What comes before the CC-Request-Number, and what after."""
        destination = dict(avp.split(addressing.destination(target, hop)))
        parts: list[bytes] = []
        before = b""
        for key, whole in self._avps:
            if key in _DESTINATION:
                parts.append(destination.pop(key, b""))
            elif key == codes.CC_REQUEST_NUMBER and self.numbered:
                before += b"".join(parts)
                parts = []
            elif named:
                parts.append(whole)
            elif not self._to_server or key in self._profile.shareable:
                # A server has written its command for the group. A client's is for one session.
                parts.append(self._profile.impersonal(key, whole))
        return before, b"".join([*parts, *destination.values()])
