"""A peer's group command, cut so that a copy for any member is a few joins."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.core.relay import Endpoint, Hop, addressing
from proxy.core.sessions import Session
from proxy.wire import avp, codes, group_avps
from proxy.wire.message import HAS_CLASS, Message

_NEVER_COPIED: Final = group_avps.KEYS | {codes.SESSION_ID}
_NOT_IN_A_RELEASE: Final = frozenset(
    {codes.TERMINATION_CAUSE, codes.CLASS, codes.RE_AUTH_REQUEST_TYPE, codes.SESSION_RELEASE_CAUSE}
)


class _Cut:
    """The parts of a body. Those that differ between members are written over for each."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.slots: dict[int, int] = {}  # where each such AVP is
        self.target: Endpoint | None = None  # whose Destination AVPs it has now
        self.hop: Hop | None = None
        self.joined = b""  # all but the Session-Id, for a member that has nothing else of its own


class Template:
    def __init__(self, request: Message, profile: Profile, source: Hop) -> None:
        self.command = request.command
        self._to_server = not source.is_server
        self._route_record = source.route_record
        self._profile = profile
        self._has_class = self._to_server or request.marks & HAS_CLASS != 0
        self._avps = avp.split(request.without(_NEVER_COPIED))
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
        self._others = self._cut(named=False)
        self.size = sum([len(whole) for _, whole in self._avps])

    def body(
        self, session: Session, target: Endpoint, hop: Hop, named: bool, number: int, extra: bytes
    ) -> bytes:
        """The named session alone keeps every AVP. `extra` goes before the Route-Record."""
        cut = self._cut(named=True) if named else self._others
        parts, slots = cut.parts, cut.slots
        if target is not cut.target or hop is not cut.hop:
            cut.target, cut.hop = target, hop
            parts[slots[codes.DESTINATION_HOST]] = b""
            for key, whole in avp.split(addressing.destination(target, hop)):
                parts[slots[key]] = whole
            parts[-2] = b""
            cut.joined = b"".join(parts)
        session_id = avp.encode(codes.SESSION_ID, session.wire_id())
        own = session.classes + extra if self._has_class and not named else extra
        if not self.numbered and not len(own):
            return session_id + cut.joined
        if self.numbered:
            key = codes.CC_REQUEST_NUMBER
            parts[slots[key]] = avp.unsigned(key, number & 0xFFFFFFFF)
        parts[-2] = own
        return session_id + b"".join(parts)

    def _cut(self, named: bool) -> _Cut:
        own = [codes.DESTINATION_REALM, codes.DESTINATION_HOST]
        own += [codes.CC_REQUEST_NUMBER] if self.numbered else []
        cut = _Cut()
        run: list[bytes] = []
        for key, whole in self._avps + [(key, b"") for key in own]:
            if key in own:
                if key not in cut.slots:
                    cut.parts += [b"".join(run), b""]
                    cut.slots[key], run = len(cut.parts) - 1, []
            elif named:
                run.append(whole)
            elif not self._to_server or key in self._profile.shareable:
                # A server has written its command for the group. A client's is for one session.
                run.append(self._profile.impersonal(key, whole))
        cut.parts += [b"".join(run), b"", self._route_record]
        return cut
