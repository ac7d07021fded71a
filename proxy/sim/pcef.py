"""A Gx gateway that has never heard of session groups."""

import itertools
import math
import time
from dataclasses import dataclass

import trio

from proxy.sim import gx
from proxy.sim.node import IN_FLIGHT, REALM, Node
from proxy.wire import answers, avp, codes
from proxy.wire.message import HAS_GROUP_AVP, HAS_RELEASE_CAUSE, Message


@dataclass(slots=True)
class Session:
    bitrate: int | None = None
    server: bytes = b""
    request_number: int = 0
    ending: bool = False
    imsi: bytes = b""


class Pcef(Node):
    def __init__(self, identity: bytes = b"pcef.example.net") -> None:
        super().__init__(identity)
        self.sessions: dict[bytes, Session] = {}
        self.refuse_once: set[bytes] = set()  # sessions whose next RAR fails
        self.group_avps_seen = 0  # messages that had any
        self._prefix = b"%b;%d;" % (identity, int(time.time()))
        self._serials = itertools.count(1)
        # A session is queued once at most, which bounds the queue.
        self._release, self._released = trio.open_memory_channel[bytes](math.inf)

    async def run(self) -> None:
        """End the sessions that the PCRF releases (TS 29.212 §4.5.9), until cancelled."""

        async def work() -> None:
            async for session_id in self._released:
                await self._terminate(session_id, codes.ADMINISTRATIVE)

        async with trio.open_nursery() as nursery:
            for _ in range(IN_FLIGHT):
                nursery.start_soon(work)

    async def open(self, who: gx.Subscriber) -> bytes | None:
        """The new Session-Id, or None if the session was not granted."""
        session_id = self._prefix + b"%d" % next(self._serials)
        # Held from now on, since a RAR may follow the CCA before this task wakes.
        session = self.sessions[session_id] = Session(imsi=who.imsi)
        if await self._ask(session_id, session, codes.INITIAL_REQUEST, gx.attach(who)):
            return session_id
        self.sessions.pop(session_id, None)
        return None

    def session_of(self, imsi: bytes) -> bytes | None:
        return next((key for key, each in self.sessions.items() if each.imsi == imsi), None)

    async def update(self, session_id: bytes) -> None:
        session = self.sessions.get(session_id)
        if session and not session.ending:
            await self._ask(session_id, session, codes.UPDATE_REQUEST, gx.MOVED)

    async def close(self, session_id: bytes) -> None:
        session = self.sessions.get(session_id)
        if session and not session.ending:
            session.ending = True
            await self._terminate(session_id, codes.LOGOUT)

    async def _terminate(self, session_id: bytes, cause: int) -> None:
        if session := self.sessions.get(session_id):
            report = avp.unsigned(codes.TERMINATION_CAUSE, cause)
            await self._ask(session_id, session, codes.TERMINATION_REQUEST, report)
            self.sessions.pop(session_id, None)

    async def _ask(
        self, session_id: bytes, session: Session, request_type: int, report: bytes
    ) -> bool:
        head = gx.credit_control(session_id, request_type, session.request_number)
        session.request_number += 1
        route = self.origin + gx.destination(REALM, session.server)
        answer = await self.request(codes.CREDIT_CONTROL, head + route + report)
        return answer is not None and codes.is_success(answer.result)

    def observe(self, message: Message) -> None:
        if message.marks & HAS_GROUP_AVP:
            self.group_avps_seen += 1
        # A CCA takes effect here, so that policy applies in the order in which it arrived.
        session = self.sessions.get(message.session_id)
        if session and message.command == codes.CREDIT_CONTROL and not message.is_request:
            if codes.is_success(message.result):
                session.server = message.origin_host
                self._enforce(session, message)
            elif message.result == codes.UNKNOWN_SESSION_ID:
                del self.sessions[message.session_id]

    def serve(self, request: Message) -> bytes:
        if request.command != codes.RE_AUTH:
            return super().serve(request)
        session = self.sessions.get(request.session_id)
        if session is None:
            return answers.answer(request, self.origin, codes.UNKNOWN_SESSION_ID)
        if request.session_id in self.refuse_once:
            self.refuse_once.remove(request.session_id)
            return answers.answer(request, self.origin, 0, gx.BEARER_FAILURE)
        self._enforce(session, request)
        return answers.answer(request, self.origin, codes.SUCCESS)

    def _enforce(self, session: Session, message: Message) -> None:
        if (bitrate := gx.bitrate_in(message)) is not None:
            session.bitrate = bitrate
        if message.marks & HAS_RELEASE_CAUSE and not session.ending:
            session.ending = True
            self._release.send_nowait(message.session_id)
