"""A model gateway or NAS, with or without RFC 9390."""

from dataclasses import dataclass, field
from functools import partial

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model import marks
from tests.model.applications import ACCOUNT, END, OPEN, TAG, UPDATE, is_group_command
from tests.model.node import Mood, Node
from tests.model.traits import Trait
from tests.model.transcript import require
from tests.support.messages import (
    ALL_GROUPS,
    JOIN,
    LEAVE,
    PER_GROUP,
    PER_SESSION,
    avp,
    command_for,
    info,
)
from tests.support.rig import PGW


@dataclass(eq=False)
class Session:
    id: str
    apn: str
    begun: float
    address: bytes = b""
    server: str | None = None  # known from the first answer
    reused: bool = False  # an earlier session had its id
    number: int = 0  # the next CC-Request-Number
    groups: dict = field(default_factory=dict)
    policy: int = 0
    rate: int = 0
    rules: set = field(default_factory=set)
    metered: bool = False
    unsent: int = 0  # a usage report to make again
    busy: bool = False  # a request is unanswered, and the next must wait (RFC 8506 §7)
    ending: bool = False
    due: int | None = None  # UPDATE or END, to send as soon as it may
    leaving: list = field(default_factory=list)  # §4.4.3 removals that it has yet to signal
    retry: bool = False  # a re-authorization could not be delivered


class Client(Node):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.deaf = Trait.DEAF in self.world.traits and self.identity == PGW
        self.unreported = []  # sessions that it has dropped, and has yet to send the end of
        self._group_follow_up = None
        self._old_ids = []

    def restart(self):
        ledger = self.world.ledger
        for transaction in self.pending.values():
            ledger.abandon(transaction.request)
        ledger.abandoned.update(session.unsent for session in self.sessions.values())
        self.world.direct.given_up.update(self.sessions)
        if Trait.REUSED_IDS in self.world.traits and self.app.numbered:  # an AAR would not show it
            self._old_ids = list(self.sessions)
        self._group_follow_up = None
        super().restart()

    def inspect(self, message):
        super().inspect(message)
        legal = self.aware or not message.group_avps
        require(legal, "legal messages", f"a group AVP at {self}, which is unaware")
        if message.is_request:
            legal = message.command == c.RE_AUTH or not self.app.pushes
            require(legal, "legal messages", "Gx has no ASR or STR")
            legal = (message.text(c.DESTINATION_HOST) or self.identity).lower() == self.identity
            require(legal, "legal messages", f"{self} got a request for another host")

    def idle(self):
        return [session for session in self.sessions.values() if not session.busy]

    def lasting(self):
        return [session for session in self.sessions.values() if not session.reused]

    # Requests for one session

    def open(self, apn, rat, server, infos):
        subscriber = self.world.number()
        session = Session(f"{self.identity};{subscriber}", apn, self.world.rig.now)
        if self._old_ids:
            session = Session(self._old_ids.pop(), apn, self.world.rig.now, reused=True)
        self.sessions[session.id] = session
        self.world.ledger.apns.add((session.id, apn))
        facts = avp(c.CALLED_STATION_ID, apn), avp(c.RAT_TYPE, rat)
        facts += (avp(c.CALLING_STATION_ID, str(subscriber)),)
        if self.world.pcscf:
            session.address = (10 << 24 | subscriber).to_bytes(4)
            facts += (avp(c.FRAMED_IP_ADDRESS, session.address),)
        self._request(session, OPEN, infos, *facts, host=server)

    def update(self, session, infos=None, *avps):
        infos = dict.fromkeys(session.leaving, LEAVE) | (infos or {})
        session.leaving, session.retry = [], False
        self._request(session, UPDATE, infos, *avps, host=session.server)

    def end(self, session):
        session.ending = True
        self._request(session, END, {}, host=session.server)

    def end_early(self, session):
        """It gives its first request up, and so neither repeats it nor acts on its answer."""
        for key in [k for k, t in self.pending.items() if t.request.session == session.id]:
            del self.pending[key]
        self.end(session)

    def drop(self, session):
        """As a gateway that keeps terminations on its disk, and replays them."""
        self.lose(session)
        self.unreported.append(session)
        self.world.direct.unbillable.add(session.id)  # its 5002 to any RAR ends it at the server

    def account(self, session):
        request = self._build(session, ACCOUNT, self._octets(session), host=session.server)

        def answered(answer):
            self.world.ledger.accounted(request, answer)
            self.apply(session, answer.infos)

        self.ask(request, answered)

    def _octets(self, session):
        return avp(apps.INPUT_OCTETS, self.world.ledger.record(session.id).to_bytes(8))

    def _request(self, session, kind, infos, *avps, host):
        avps = [marks.name(session.id), *avps, *[info(*each) for each in infos.items()]]
        if Trait.HIDE_CLIENTS in self.world.traits:  # the End-to-End id will not tell which it is
            avps.append(avp(TAG, self.world.number()))
        if session.metered:
            report, session.unsent = session.unsent or self.world.ledger.report(session.id), 0
            avps.append(self.app.report(report))
        request = self._build(session, kind, *avps, host=host)
        session.busy, session.due = True, None
        self.ask(request, lambda answer: self._answered(session, kind, request, answer))

    def _build(self, session, kind, *avps, host):
        number = 0 if Trait.ALL_ZERO in self.world.traits else session.number
        session.number += 1 + self.bends
        host = None if self.bends else host
        return self.app.request(self, kind, session.id, number, *avps, host=host)

    def _answered(self, session, kind, request, answer):
        session.busy = False
        if self.sessions.get(session.id) is not session:
            return
        if apps.succeeded(answer) and kind != END:
            self.world.direct.accepted(session.id, self.world.rig.now - session.begun)
            session.server = session.server or answer.text(c.ORIGIN_HOST)
            self.apply(session, answer.infos, own=request.infos)
            self._take_policy(session, answer)
        elif kind != UPDATE or self.app.is_fatal(answer.result):
            del self.sessions[session.id]
        elif answer.result == c.PENDING_TRANSACTION:  # TS 29.213 §8: it tries again
            session.unsent = sum(apps.reports_in(request))
            session.due = session.due or UPDATE
        else:
            session.retry = not self.app.pushes
        self.follow_up()

    def _take_policy(self, session, message):
        session.policy = apps.policy_of(message) or session.policy
        session.rate = apps.rate_in(message) or session.rate
        session.rules -= apps.rules_in(message, c.CHARGING_RULE_REMOVE)
        session.rules |= apps.rules_in(message, c.CHARGING_RULE_INSTALL)
        session.metered |= apps.has_grant(message)

    def follow_up(self):
        if self._group_follow_up:
            kind, action, groups = self._group_follow_up
            self._group_follow_up = None
            for named in [groups] if action == ALL_GROUPS else [[group] for group in groups]:
                if self.may_command(named) and any(s.due == kind for s in self.members(named)):
                    self.command(kind, named, action, tagged=False)
        for session in self.idle():
            if session.due == END:
                self.end(session)
            elif session.due == UPDATE:  # §4.2.3: it lists the groups that it is in
                self.update(session, dict.fromkeys(session.groups, JOIN))

    def retry(self):
        while self.unreported:
            self.end(self.unreported.pop())
        for session in self.idle():
            if session.retry:
                self.update(session)

    # Its own group commands

    def may_command(self, groups):
        """Usage is reported singly, and a session has one request at a time."""
        members = self.members(groups)
        return members and not any(session.busy or session.metered for session in members)

    def command(self, kind, groups, action=PER_SESSION, tagged=True):
        members = self.members(groups)
        avps = command_for(*groups, action=action)
        if tagged:
            avps += [avp(TAG, self.world.number()), *marks.private(members[0].id)]
        if kind == ACCOUNT:
            avps.append(self._octets(members[0]))
        servers = {session.server for session in members}
        host = servers.pop() if len(servers) == 1 else None
        request = self._build(members[0], kind, *avps, host=host)
        earlier = [session for session in self.sessions.values() if session.busy]
        for session in members:
            session.busy, session.ending = True, kind == END
            session.due = None if session.due == kind else session.due
        self.ask_group(request, members, partial(self._commanded, kind, groups, members, earlier))

    def _commanded(self, kind, groups, members, earlier, answer, left_over):
        # Some may have joined by a request that went ahead of the command.
        joined = [session for session in self.members(groups) if session in earlier]
        for session in left_over + joined:
            if kind != ACCOUNT:
                session.due = max(kind, session.due or kind)
            elif session.leaving:
                session.due = session.due or UPDATE
        for session in members:
            session.busy = False
            if session not in left_over and kind == END:
                self.sessions.pop(session.id, None)
            elif session not in left_over:
                self._take_policy(session, answer)
        self.follow_up()

    # The servers' commands

    def serve(self, request, mood):
        if is_group_command(request) and mood is not Mood.SINGLY:
            return self._serve_group(request, mood)
        session = self.sessions.get(request.session)
        if session is None or session.ending:
            return self.reply(request, c.UNKNOWN_SESSION_ID)
        result = mood.refusal or self._run(session, request)
        if result >= 3000 or is_group_command(request):
            return self.reply(request, result)
        self.apply(session, request.infos)
        return self.reply(request, result, *[info(*each) for each in request.infos.items()])

    def _serve_group(self, request, mood):
        groups = list(request.infos)
        members = [session for session in self.members(groups) if not session.ending]
        answer, failed = self.serve_group(request, mood, members, lambda s: self._run(s, request))
        if apps.succeeded(answer):
            for session in failed:  # §4.4.3: by the procedure of §4.2.2
                session.leaving += groups
                session.due = session.due or UPDATE
            action = request.number(c.GROUP_RESPONSE_ACTION)
            kind = END if apps.is_release(request) else UPDATE
            follows = not self.deaf if kind == END else not self.app.pushes
            if action in (ALL_GROUPS, PER_GROUP) and follows:
                self._group_follow_up = kind, action, groups
        return answer

    def _run(self, session, request):
        if session.server is None:  # the command has overtaken the first answer
            return c.PENDING_TRANSACTION if self.app.pushes else c.UNABLE_TO_COMPLY
        self.world.ledger.ran(apps.tag_of(request), session.id)
        if apps.is_release(request) and self.deaf:
            self.world.ledger.ignored.add(session.id)
        elif apps.is_release(request):
            session.due = END
        elif self.app.pushes:
            self._take_policy(session, request)
        else:
            session.due = session.due or UPDATE
            return c.LIMITED_SUCCESS if self.app is apps.GY else c.SUCCESS  # RFC 8506 §5.5
        return c.SUCCESS
