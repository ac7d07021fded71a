"""Gx gateways and a group-aware PCRF that act as real nodes do when things go wrong.

They do no I/O. A network hands them messages, empties their outboxes and tells them the time.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf

from proxy.wire import codes as c
from tests.support import messages as m
from tests.support.messages import Host, Msg, avp

TX = 10.0  # RFC 8506 §13
DUPLICATE_WINDOW = 240.0  # RFC 6733 §3
GRANT = avp(c.USAGE_MONITORING_INFORMATION, [avp(c.GRANTED_SERVICE_UNIT, [])])


def reports_in(message):
    """Each usage report has its own number of octets, which names it."""
    found = message.all(c.USAGE_MONITORING_INFORMATION)
    for key in c.USED_SERVICE_UNIT, c.CC_TOTAL_OCTETS:
        found = [member.data for run in found for member in m.parse(run) if member.key == key]
    return [int.from_bytes(octets) for octets in found]


def _sketch(message):
    kind = message.number(c.CC_REQUEST_TYPE)
    parts = [
        f"CC-{' IUT'[kind]} {message.number(c.CC_REQUEST_NUMBER)}" if kind else message.command,
        message.result and f"answer {message.result}",
        message.flags & c.RETRANSMITTED and "again",
        m.RELEASE in message.avps and "release",
        message.get(c.GROUP_RESPONSE_ACTION) and "command",
        message.infos,
        reports_in(message),
        message.error,
    ]
    return " ".join(str(part) for part in parts if part)


@dataclass
class Ledger:
    """What really happened. No restart clears it."""

    answered: dict = field(default_factory=dict)  # usage report: the result that its sender got
    billed: Counter = field(default_factory=Counter)  # usage reports that a server accepted
    may_end: set = field(default_factory=set)  # sessions that somebody had cause to end
    taken_away: set = field(default_factory=set)  # sessions that a gateway was told are over
    confirmed: list = field(default_factory=list)  # a rule, and the sessions said to have it
    wrongs: list = field(default_factory=list)  # breaches of the protocol
    counts: Counter = field(default_factory=Counter)
    history: dict = field(default_factory=lambda: defaultdict(list))  # by session; None for faults

    def story(self, session):
        """What the nodes saw of a session, among the faults of that time."""
        lines = self.history[session]
        start = min(lines, default=(0,))[0] - 3
        faults = [line for line in self.history[None] if line[0] >= start]
        return [f"{when:10.2f} {what}" for when, what in sorted(lines + faults, key=lambda x: x[0])]


@dataclass
class Pending:
    request: Msg
    then: Callable  # gets the answer, or None
    deadline: float
    sent: bool = False


class Node(Host):
    retransmits = True  # or, when the link fails, it gives up each request that has a deadline

    def __init__(self, identity, ledger):
        super().__init__(identity)
        self.ledger = ledger
        self.origin_state = 1
        self.now = 0.0
        self.is_open = False
        self.frozen_until = 0.0  # the network neither reads nor writes for it
        self.outbox = []
        self.pending = {}
        self.sessions = {}
        self.watch = None  # sees each message first
        self._answers = {}
        self._last_id = 0

    def cer(self):
        offer = self.capabilities((c.GX,), self.origin_state)
        return self.common(c.CAPABILITIES_EXCHANGE, *offer)

    def link_up(self):
        self.is_open = True
        self.retransmit(self.pending)

    def retransmit(self, keys):
        for key in sorted(self.pending.keys() & keys):
            self._transmit(self.pending[key])

    def link_down(self):
        self.is_open = False
        self.outbox = []
        if not self.retransmits:
            self._give_up([key for key, p in self.pending.items() if p.sent and p.deadline < inf])

    def restart(self):
        """The network has cut the link already."""
        self.origin_state += 1
        self.pending, self.sessions, self._answers = {}, {}, {}

    def tick(self, now):
        self.now = now
        self._give_up([key for key, pending in self.pending.items() if now > pending.deadline])
        while self._answers:
            oldest = next(iter(self._answers))
            if self._answers[oldest][0] > now - DUPLICATE_WINDOW:
                break
            del self._answers[oldest]

    def ask(self, request, then, patience=TX):
        self._last_id += 1
        request = replace(request, hop_by_hop=self._last_id, end_to_end=self._last_id)
        pending = self.pending[self._last_id] = Pending(request, then, self.now + patience)
        if self.is_open:
            self._transmit(pending)

    def receive(self, message):
        self._note("gets", message)
        if self.watch:
            self.watch(self, message)
        if not message.is_request:
            if pending := self.pending.pop(message.hop_by_hop, None):
                pending.then(message)
        elif not message.application:
            self.outbox.append(self.answer(message))
        else:
            self.outbox.append(replace(self._serve_once(message), hop_by_hop=message.hop_by_hop))

    def serve(self, request):
        raise NotImplementedError

    def _serve_once(self, request):
        """RFC 6733 §3: a duplicate gets the same answer, and changes nothing."""
        key = request.text(c.ORIGIN_HOST), request.end_to_end
        if key not in self._answers:
            self._answers[key] = self.now, self.serve(request), request.flags
            return self._answers[key][1]
        _, answer, first_flags = self._answers[key]
        self.ledger.counts["duplicates"] += 1
        if answer.session != request.session:
            self.ledger.wrongs.append(f"{self.identity} got the id {key} for two sessions")
        elif not (request.flags | first_flags) & c.RETRANSMITTED:  # on two links, either is first
            self.ledger.wrongs.append(f"{self.identity} got the End-to-End id {key} twice")
        return answer

    def _transmit(self, pending):
        request = pending.request
        if pending.sent:
            request = replace(request, flags=request.flags | c.RETRANSMITTED)
            self.ledger.counts["retransmissions"] += 1
        pending.sent = True
        self._note("sends", request)
        self.outbox.append(request)

    def _note(self, verb, message):
        if message.session:
            self.ledger.history[message.session].append(
                (self.now, f"{self.identity} {verb} {_sketch(message)}")
            )

    def _give_up(self, keys):
        for key in keys:
            self.pending.pop(key).then(None)


@dataclass
class Bearer:
    """A session at a gateway."""

    id: str
    server: str | None = None  # none until the CCA-I
    metered: bool = False
    number: int = 0
    busy: bool = False  # it has one CCR outstanding at most
    ending: bool = False
    rules: set = field(default_factory=set)


class Gateway(Node):
    """It has never heard of groups. `octets` yields numbers that no other report has."""

    def __init__(self, identity, ledger, octets, grace, retransmits=True):
        super().__init__(identity, ledger)
        self.retransmits = retransmits
        self._octets = octets
        self._grace = grace
        self._serial = 0

    def open(self, apn):
        self._serial += 1
        bearer = Bearer(f"{self.identity};{self._serial}")
        self.sessions[bearer.id] = bearer
        self._ccr(bearer, c.INITIAL_REQUEST, avp(c.CALLED_STATION_ID, apn))

    def update(self, bearer):
        if not bearer.busy:
            self._ccr(bearer, c.UPDATE_REQUEST)

    def close(self, bearer):
        bearer.ending = True
        if not bearer.busy:
            self._ccr(bearer, c.TERMINATION_REQUEST, avp(c.TERMINATION_CAUSE, c.LOGOUT))

    def serve(self, rar):
        if rar.group_avps:
            self.ledger.wrongs.append(f"{self.identity} got a group AVP")
        bearer = self.sessions.get(rar.session)
        if bearer is None:
            return self.answer(rar, c.UNKNOWN_SESSION_ID)
        if bearer.server is None:
            return self.answer(rar, None, m.experimental(c.PENDING_TRANSACTION))
        bearer.rules.update(a for a in rar.avps if a.key == c.CHARGING_RULE_INSTALL)
        if m.RELEASE in rar.avps and not bearer.ending:
            self.ledger.taken_away.add(bearer.id)
            bearer.ending = True
        return self.answer(rar)

    def receive(self, message):
        super().receive(message)
        bearer = self.sessions.get(message.session)
        if bearer and bearer.ending:
            self.close(bearer)  # after the RAA, or the CCA that it had to wait for

    def _ccr(self, bearer, kind, *avps):
        report = next(self._octets) if bearer.metered else None
        avps += (m.usage(report),) if report else ()
        request = self.ccr(bearer.id, kind, bearer.number, *avps, host=bearer.server)
        bearer.number += 1
        bearer.busy = True
        asked = self.now

        def then(answer):
            bearer.busy = False
            result = answer and answer.result
            if answer and answer.number(c.CC_REQUEST_NUMBER) not in (None, bearer.number - 1):
                self.ledger.wrongs.append(f"{bearer.id} got another CC-Request-Number back")
            if answer and report:
                self.ledger.answered[report] = result
            if kind == c.INITIAL_REQUEST and result == c.SUCCESS:
                bearer.server, bearer.metered = answer.text(c.ORIGIN_HOST), GRANT in answer.avps
                self.ledger.counts["sessions"] += 1
                if self.now - asked > self._grace:  # the proxy need not have waited so long
                    self.ledger.may_end.add(bearer.id)
            elif kind != c.UPDATE_REQUEST:
                del self.sessions[bearer.id]
            elif result == c.UNKNOWN_SESSION_ID:
                self.ledger.taken_away.add(bearer.id)
                del self.sessions[bearer.id]
            elif bearer.ending:
                self.close(bearer)

        # Only the idle audit could find a session whose termination never reached the proxy.
        self.ask(request, then, inf if kind == c.TERMINATION_REQUEST else TX)


@dataclass
class Subscriber:
    """A session at a PCRF."""

    client: str
    groups: set = field(default_factory=set)


class Pcrf(Node):
    """It accepts every group, puts some sessions in one of its own, and meters a third."""

    def __init__(self, identity, ledger, random):
        super().__init__(identity, ledger)
        self._random = random
        self._releasing = Counter()  # groups whose release is unanswered
        self._failures = []  # each group and session that a group answer has failed

    def members(self, groups):
        return [key for key, held in self.sessions.items() if not held.groups.isdisjoint(groups)]

    def restart(self):
        self.ledger.may_end.update(self.sessions)
        self._releasing.clear()
        super().restart()

    def command(self, group, policy, settled):
        """A group RAR. `settled` are the sessions whose gateway has had its CCA-I from here."""
        members = self.members({group})
        if not members:
            return
        releases, since = policy == m.RELEASE, len(self._failures)
        if releases:
            self._releasing[group] += 1
            self.ledger.may_end.update(members)
            # After a fault, the proxy may not know whether these have joined again.
            self.ledger.may_end.update(key for name, key in self._failures if name == group)

        def then(answer):
            self._releasing[group] -= releases
            self.ledger.counts["group commands"] += 1
            if answer is None:
                self.ledger.wrongs.append(f"{self.identity} got no answer for {group}")
                return
            # Those that failed an earlier command had left the group before this one ran.
            self._failures += [(group, key) for key in self._missed(group, members, answer)]
            missed = sorted({key for name, key in self._failures[since:] if name == group})
            self.ledger.counts["members that failed"] += len(settled.intersection(missed))
            if not releases:
                self.ledger.confirmed.append((policy, settled.intersection(members) - set(missed)))
            for session in missed:
                self._retry(session, policy)

        named = m.command_for(group, action=m.ALL_GROUPS)
        self.ask(self.rar(members[0], policy, *named), then, patience=12 * TX)

    def serve(self, ccr):
        session, kind, infos = ccr.session, ccr.number(c.CC_REQUEST_TYPE), ccr.infos
        extra = []
        if kind == c.INITIAL_REQUEST:
            self.sessions[session] = Subscriber(ccr.text(c.ORIGIN_HOST))
            extra += [GRANT] if self._random.random() < 1 / 3 else []
            if None in infos and self._random.random() < 1 / 4:
                own = f"{self.identity};{ccr.text(c.CALLED_STATION_ID)}-gold"
                infos[own] = m.JOIN
                extra.append(m.info(own))
        elif session not in self.sessions:
            return self.answer(ccr, c.UNKNOWN_SESSION_ID)
        self.ledger.billed.update(reports_in(ccr))
        if kind != c.TERMINATION_REQUEST:
            self._regroup(session, infos)
            return self.accept(ccr, *extra)
        if ccr.get(c.GROUP_RESPONSE_ACTION):
            self.ledger.counts["group terminations"] += 1
            for member in self.members(infos):
                if any(group.startswith(self.identity) for group in infos):
                    self.ledger.may_end.add(member)  # it may have just added this one itself
                del self.sessions[member]
        self.sessions.pop(session, None)
        return self.accept(ccr)

    def _regroup(self, session, infos):
        groups = self.sessions[session].groups
        if infos.get(None) == m.DELETE:  # RFC 9390 §4.2.2: it leaves every group
            groups.clear()
        for group, control in infos.items():
            if group and control == m.JOIN:
                groups.add(group)
                if self._releasing[group]:
                    self.ledger.may_end.add(session)
            elif group and control == m.LEAVE:
                groups.discard(group)
            elif group:
                self._delete(group)

    def _delete(self, group):
        for held in self.sessions.values():
            held.groups.discard(group)

    def _missed(self, group, members, answer):
        """RFC 9390 §4.4.3."""
        if not c.is_success(answer.result):
            missed = [*members, *self.members({group})]
            if answer.infos and "largest_message" not in answer.error:  # else the group stays
                self._delete(group)
            return missed
        failed = sorted(answer.failed_sessions & self.sessions.keys())
        for session in failed:
            self.sessions[session].groups.discard(group)
        return failed

    def _retry(self, session, policy):
        def then(answer):
            if answer and answer.result == c.UNKNOWN_SESSION_ID:
                self.sessions.pop(session, None)

        if session in self.sessions:
            self.ask(self.rar(session, policy, host=self.sessions[session].client), then)
