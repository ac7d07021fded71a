"""A model PCRF, OCS or AAA server, with or without RFC 9390."""

from dataclasses import dataclass, field

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model import marks
from tests.model.applications import TAG, UPDATE, is_group_command
from tests.model.calls import Calls, is_call
from tests.model.node import ALLOCATION, Mood, Node
from tests.model.traits import Trait
from tests.model.transcript import require
from tests.support.messages import DELETE, JOIN, LEAVE, avp, command_for, info
from tests.support.rig import PROXY

PUSH, RELEASE, PROMPT = "push", "release", "prompt"


@dataclass(eq=False)
class Session:
    id: str
    client: str
    address: bytes | None
    groups: dict = field(default_factory=dict)
    invited: bool = False  # §4.2.1: the server may assign groups
    changes: dict = field(default_factory=dict)  # to its groups, for the next answer
    policy: int = 0  # the last that was sent. Numbers only rise.
    carrier: object = None  # the request in whose answer it went, if any
    repeated: set = field(default_factory=set)  # older policies, retransmitted since
    pushed_to: tuple = ()  # the groups that it went to, if it was in a group command
    owed: set = field(default_factory=set)  # commands that failed, to send again
    released: bool = False
    released_in: set = field(default_factory=set)  # the groups that such commands named


class Server(Node):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.offer_answered = False  # as the proxy has seen, since a link was last opened
        self.calls = Calls(self)
        self._numbers = {}  # by session, the CC-Request-Numbers that it has used and their answers
        self._subscribers = {}  # by session, also once it has ended

    def restart(self):
        for session in self.sessions:
            self.world.direct.server_drops(session)
        self.calls.clear()
        self._numbers.clear()
        self._subscribers.clear()
        super().restart()

    def lose(self, session):
        self.world.direct.server_drops(session.id)
        super().lose(session)

    def link_opened(self):
        self.offer_answered = False
        super().link_opened()

    def inspect(self, message):
        super().inspect(message)
        if not self.aware and message.group_avps:
            is_offer = message.is_request and not is_group_command(message)
            is_repeat = message.flags & c.RETRANSMITTED
            unsure = self.links[0].is_agent or Trait.POOL in self.world.traits  # who will answer
            legal = is_offer and (is_repeat or unsure or not self.offer_answered)
            require(legal, "legal messages", f"a group AVP at {self}, which is unaware")

    # The clients' requests

    def earlier_answer(self, request):
        if Trait.BY_NUMBER in self.world.traits:
            return self._numbers.get(request.session, {}).get(request.number(c.CC_REQUEST_NUMBER))
        return None

    def serve(self, request, mood):
        if is_call(request):
            return self.calls.serve(request, mood)
        if mood is Mood.RACING and request.number(c.CC_REQUEST_TYPE) != UPDATE:
            mood = Mood.WILLING
        if mood.refusal:
            self.world.direct.server_refuses(request)
        if request.command == c.ACCOUNTING:
            return self._account(request, mood)
        subscriber, known = apps.subscriber_of(request), self._subscribers.get(request.session)
        opens = subscriber is not None and (known is None or int(subscriber) > int(known))
        if opens and Trait.REUSED_IDS in self.world.traits:
            self._numbers.pop(request.session, None)
        if mood in (Mood.BUSY, Mood.RACING):  # such a request may be made again as it was
            return self._serve(request, mood, opens)
        # The end of a session that never arrived here cannot continue its id's earlier series.
        stray = Trait.REUSED_IDS in self.world.traits and request.session not in self.sessions
        answer = self._serve(request, mood, opens)
        if not (stray and apps.is_termination(request) and not apps.reports_in(request)):
            self._use_number(request, answer)
        return answer

    def _serve(self, request, mood, opens):
        if is_group_command(request) and mood is not Mood.SINGLY:
            return self._serve_group(request, mood)
        session = self.sessions.get(request.session)
        ends = apps.is_termination(request)
        if mood in (Mood.BUSY, Mood.RACING):
            return self.reply(request, mood.refusal)
        if session is None and not opens:
            return self.reply(request, c.UNKNOWN_SESSION_ID)
        if mood is Mood.UNABLE:
            if session and (ends or self.app.is_fatal(mood.refusal)):  # RFC 6733 §8.1
                self.world.direct.server_drops(session.id)
                self.forget(session)
            return self.reply(request, mood.refusal)
        if opens:
            self._subscribers[request.session] = apps.subscriber_of(request)
            address = request.get(c.FRAMED_IP_ADDRESS)
            session = Session(request.session, request.text(c.ORIGIN_HOST), address)
            self.sessions[session.id] = session
        self.world.ledger.accepted(request)
        self._run(session, request)
        if self.aware:  # §4.3 ties a deletion to no kind of request
            self.delete([group for group, control in request.infos.items() if control == DELETE])
        if ends:
            return self.reply(request, c.SUCCESS)
        avps = self._authorize(session, request, opens)
        if self.aware and not is_group_command(request):
            avps += self._assign(session, request, opens, mood)
        return self.reply(request, c.SUCCESS, *avps)

    def _use_number(self, request, answer):
        number = request.number(c.CC_REQUEST_NUMBER)
        if number is not None and Trait.ALL_ZERO not in self.world.traits:
            used = self._numbers.setdefault(request.session, {})
            in_order = number > max(used, default=-1) or request.flags & c.RETRANSMITTED
            fine = in_order and number not in used
            require(fine, "request numbers", f"{self} got {number} after {sorted(used)}")
            used[number] = answer

    def _account(self, request, mood):
        if not mood.refusal:
            self.world.ledger.recorded(request)
        if is_group_command(request) and mood is not Mood.SINGLY:
            members = self.members(request.infos)
            return self.serve_group(request, mood, members, lambda _: c.SUCCESS)[0]
        return self.reply(request, mood.refusal or c.SUCCESS)

    def _run(self, session, request):
        if apps.tag_of(request) in self.world.ledger.commands:
            self.world.ledger.ran(apps.tag_of(request), session.id)
        if apps.is_termination(request):
            self.forget(session)
        return c.SUCCESS

    def _authorize(self, session, request, opens):
        avps = []
        if opens and (self.app is apps.GY or (self.app.pushes and self.world.chance(3))):
            avps.append(self.app.grant())
        failed = request.get(c.CHARGING_RULE_REPORT)
        if opens or failed or not self.app.pushes or self.world.chance(3):
            avps += self.app.policy(self._new_policy([session], request))
        return avps

    def _new_policy(self, sessions, carrier=None):
        number = self.world.number()
        for session in sessions:
            session.policy, session.carrier, session.repeated = number, carrier, set()
            session.pushed_to = ()
        return number

    def repeating(self, message):
        for session in self.sessions.values():
            session.repeated.add(apps.policy_of(message))

    def _assign(self, session, request, opens, mood):
        """§4.2.1 to §4.3. The answer has each Session-Group-Info of the request."""
        asked = request.infos
        if opens:
            session.invited = bool(asked)
            if mood is Mood.PARTLY:
                return [info(group, control & ~ALLOCATION) for group, control in asked.items()]
            if None in asked and self.world.chance(2):
                session.changes[self.own_group()] = JOIN
        own, session.changes = session.changes, {}
        self.world.ledger.changes.append((request, own))
        self.apply(session, asked | own, own=own)
        return [info(group, control) for group, control in (asked | own).items()]

    def own_group(self):
        return f"{self.identity};{self.world.choose(['day', 'night'])}"

    def _serve_group(self, request, mood):
        require(not apps.reports_in(request), "usage", "a group command carries usage")
        members = self.members(request.infos)
        answer, _ = self.serve_group(request, mood, members, lambda s: self._run(s, request))
        if apps.succeeded(answer) and not apps.is_termination(request) and not self.app.pushes:
            answer.avps += self.app.policy(self._new_policy([]))
        return answer

    # Its own commands

    def _build(self, kind, named, sessions, *avps, host, is_group=False):
        if Trait.POOL in self.world.traits:
            self._speaker = self.world.choose(self.links).identity
        if self.bends and not is_group:
            host = None
        if kind == PROMPT:
            return self.rar(named.id, *avps, application=self.app.id, host=host)
        number = self._new_policy(sessions if kind == PUSH else [])
        avps = avp(TAG, number), *marks.personal(named.id), *avps
        if kind == RELEASE:
            for session in sessions:
                session.released = True
                self.world.direct.given_up.add(session.id)
            if is_group and self.world.chance(3):  # on Gx too, where the proxy must translate it
                return self.asr(named.id, *avps, application=self.app.id, host=host)
            return self.app.release(self, named.id, *avps, host=host)
        policy = self.app.policy(number) * self.app.pushes
        return self.rar(named.id, *policy, *avps, application=self.app.id, host=host)

    def send_single(self, kind, session, *avps, unprocessed=None):
        def answered(answer):
            if unprocessed and answer.flags & c.ERROR and not answer.group_avps:
                unprocessed()
            if answer.result == c.UNKNOWN_SESSION_ID and self._holds(session):
                self.world.direct.unbillable.add(session.id)
                self.forget(session)
            elif not apps.succeeded(answer):
                session.owed.add(kind)

        self.ask(self._build(kind, session, [session], *avps, host=session.client), answered)

    def _holds(self, session):
        return self.sessions.get(session.id) is session

    def retry(self):
        self.calls.abort()
        for session in self.sessions.values():
            owed, session.owed = session.owed, set()
            for kind in sorted(owed):
                self.send_single(kind, session)

    def regroup(self, session, group, control, in_request):
        """§4.2.3 and §4.3: by a prompt and the next answer or, on Gx, in the RAR itself."""
        if in_request:
            affected = self.members([group]) if control == DELETE else [session]

            def say_again():
                for each in affected:
                    each.changes.setdefault(group, JOIN if group in each.groups else LEAVE)
                    each.owed.add(PROMPT)

            self.apply(session, {group: control}, own=[group])
            self.send_single(PROMPT, session, info(group, control), unprocessed=say_again)
        else:
            session.changes[group] = control
            self.send_single(PROMPT, session)

    def changes_for(self, session):
        """What §3.3 lets it do."""
        mine = [group for group, assigned in session.groups.items() if assigned]
        owned = [group for group in session.groups if group.startswith(self.identity)]
        joins = [(self.own_group(), JOIN)] * session.invited
        return joins + [(group, LEAVE) for group in mine] + [(group, DELETE) for group in owned]

    def has_outsiders(self, request):
        host = request.text(c.DESTINATION_HOST)
        if host in (None, PROXY):
            return False
        # The proxy would have said if it had deleted a group that is not the server's own.
        foreign = any(not group.startswith(self.identity) for group in request.infos)
        return foreign or any(session.client != host for session in self.members(request.infos))

    def deleting(self, request, command):
        """The proxy may have seen outsiders, and so have kept those that have joined since."""
        if request.text(c.DESTINATION_HOST) not in (None, PROXY):
            for session in self.members(command.groups):
                if session not in command.members:
                    own = [g for g in command.groups if session.groups.get(g)]
                    session.changes = dict.fromkeys(own, LEAVE) | session.changes
                    session.owed.add(PROMPT)

    def command(self, kind, groups, action, named, host):
        members = self.members(groups)
        if host == named.client:
            members = [session for session in members if session.client == host]
        for session in members if kind == RELEASE else ():
            session.released_in.update(groups)
        avps = command_for(*groups, action=action)
        request = self._build(kind, named, members, *avps, host=host, is_group=True)
        for session in members if kind == PUSH else ():
            session.pushed_to = groups

        def answered(_answer, left_over):
            for session in left_over:
                if self._holds(session):
                    self.send_single(kind, session)
                    if session.released and kind != RELEASE:  # which may have passed it by
                        self.send_single(RELEASE, session)

        self.ask_group(request, members, answered)
