"""A Gx policy server that speaks RFC 9390."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from proxy.sim import gx
from proxy.sim.node import Node, for_each
from proxy.wire import HAS_GROUP_AVP, GroupAvps, Message, Refusal, answers, avp, codes, group_avps

INITIAL_BITRATE: Final = 50_000_000
GROUP_TIMEOUT: Final = 120.0


@dataclass(slots=True)
class Session:
    destination: bytes  # the AVPs that address its PCEF
    bitrate: int = INITIAL_BITRATE
    groups: set[bytes] = field(default_factory=set)


class Outcome(NamedTuple):
    """What became of a group command."""

    members: int
    result: int  # of the group answer; 0 if none came
    retried: int  # sessions that then got a RAR of their own


class Pcrf(Node):
    """`assign` names the PCRF's own groups for an IMSI, for a client that invites them."""

    def __init__(
        self,
        identity: bytes = b"pcrf.example.net",
        assign: Callable[[bytes], Iterable[bytes]] = lambda imsi: (),
        knows_groups: bool = True,
    ) -> None:
        super().__init__(identity)
        self.sessions: dict[bytes, Session] = {}
        self.groups: dict[bytes, set[bytes]] = {}
        self.strangers: set[bytes] = set()  # the IMSIs that it rejects
        self._assign = assign
        self._knows_groups = knows_groups

    async def set_bitrate(self, groups: Iterable[bytes], bitrate: int) -> Outcome:
        return await self._command(tuple(groups), gx.qos(bitrate), bitrate)

    async def release(self, groups: Iterable[bytes]) -> Outcome:
        """The sessions stay until their CCR-T, which may be one for all."""
        return await self._command(tuple(groups), gx.RELEASE, None)

    def members(self, groups: Iterable[bytes]) -> set[bytes]:
        return {member for group in groups for member in self.groups.get(group, ())}

    async def _command(
        self, groups: tuple[bytes, ...], policy: bytes, bitrate: int | None
    ) -> Outcome:
        members = self.members(groups)
        if not members:
            return Outcome(0, 0, 0)
        named = min(members)
        groups_sent = GroupAvps(capable=True, action=group_avps.ALL_GROUPS, assigned=groups)
        body = self._rar(named, policy) + group_avps.encode(groups_sent)
        answer = await self.request(codes.RE_AUTH, body, GROUP_TIMEOUT)
        missed = self._missed(groups, members, named, answer)

        def record(session_id: bytes) -> None:
            if bitrate is not None and session_id in self.sessions:
                self.sessions[session_id].bitrate = bitrate

        async def retry(session_id: bytes) -> None:
            if session_id in self.sessions:
                single = await self.request(codes.RE_AUTH, self._rar(session_id, policy))
                if single and codes.is_success(single.result):
                    record(session_id)
                elif single and single.result == codes.UNKNOWN_SESSION_ID:
                    self._end(session_id)

        for session_id in members - missed:
            record(session_id)
        await for_each(missed, retry)
        return Outcome(len(members), answer.result if answer else 0, len(missed))

    def _missed(
        self, groups: tuple[bytes, ...], members: set[bytes], named: bytes, answer: Message | None
    ) -> set[bytes]:
        """The members that a group command did not reach, regrouped as §4.4.3 says."""
        if answer is None:
            return members
        if not codes.is_success(answer.result):
            for group in groups:
                self._delete(group)
            return members
        if not answer.values(codes.SESSION_GROUP_INFO):  # §4.4.4
            return members - {named}
        failed = members & {
            session_id
            for listed in answer.values(codes.FAILED_AVP)
            for session_id in avp.values(listed, codes.SESSION_ID)
        }
        # Whoever made an assignment takes it back (§3.3), so the client's are left to the client.
        own = [group for group in groups if group_avps.owner(group) == self.identity]
        for session_id in failed & self.sessions.keys():
            self._leave(session_id, own)
        return failed

    def _rar(self, session_id: bytes, policy: bytes) -> bytes:
        return gx.re_auth(session_id) + self.origin + self.sessions[session_id].destination + policy

    def serve(self, request: Message) -> bytes:
        if request.command != codes.CREDIT_CONTROL:
            return super().serve(request)
        groups_sent = group_avps.NONE
        if request.marks & HAS_GROUP_AVP and self._knows_groups:
            try:
                groups_sent = group_avps.decode(request.only(group_avps.KEYS))
            except Refusal as refusal:
                return answers.error(request, self.origin, refusal)

        session_id = request.session_id
        policy = b""
        if request.request_type == codes.INITIAL_REQUEST:
            if self.strangers and gx.imsi_in(request) in self.strangers:
                unknown = Refusal(codes.USER_UNKNOWN, "no such subscriber")
                return answers.error(request, self.origin, unknown)
            session = Session(gx.destination(request.origin_realm, request.origin_host))
            policy = gx.initial_policy(self.sessions.setdefault(session_id, session).bitrate)
            if groups_sent.invites:
                names = self._assign(gx.imsi_in(request))
                own = tuple(self.identity + b";" + name for name in names)
                groups_sent = groups_sent._replace(assigned=groups_sent.assigned + own)
        elif session_id not in self.sessions:
            return answers.answer(request, self.origin, codes.UNKNOWN_SESSION_ID)

        if request.request_type == codes.TERMINATION_REQUEST:
            for member in self.members(groups_sent.assigned if groups_sent.action else ()) | {
                session_id
            }:
                self._end(member)
        elif not groups_sent.action:
            self._regroup(session_id, groups_sent)
        echo = group_avps.encode(groups_sent._replace(action=0))
        return answers.answer(request, self.origin, codes.SUCCESS, policy + echo)

    def _regroup(self, session_id: bytes, groups_sent: GroupAvps) -> None:
        session = self.sessions[session_id]
        self._leave(
            session_id, tuple(session.groups) if groups_sent.removes_all else groups_sent.removed
        )
        for group in groups_sent.deleted:
            self._delete(group)
        for group in groups_sent.assigned:
            session.groups.add(group)
            self.groups.setdefault(group, set()).add(session_id)

    def _leave(self, session_id: bytes, groups: Iterable[bytes]) -> None:
        session = self.sessions[session_id]
        for group in session.groups.intersection(groups):
            session.groups.remove(group)
            self.groups[group].remove(session_id)
            if not self.groups[group]:  # §4.3
                del self.groups[group]

    def _delete(self, group: bytes) -> None:
        for session_id in self.groups.pop(group, ()):
            self.sessions[session_id].groups.remove(group)

    def _end(self, session_id: bytes) -> None:
        if session := self.sessions.get(session_id):
            self._leave(session_id, session.groups)
            del self.sessions[session_id]
