"""A model PCRF, OCS or AAA server, with or without RFC 9390."""

from dataclasses import dataclass, field

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model import excuses
from tests.model.applications import TAG, UPDATE, is_group_command
from tests.model.node import ALLOCATION, Mood, Node
from tests.model.transcript import require
from tests.support.messages import DELETE, JOIN, LEAVE, avp, command_for, info

PUSH, RELEASE, PROMPT = "push", "release", "prompt"


@dataclass(eq=False)
class Session:
    id: str
    client: str
    groups: dict = field(default_factory=dict)
    invited: bool = False  # §4.2.1: the server may assign groups
    changes: dict = field(default_factory=dict)  # to its groups, for the next answer
    policy: int = 0  # the last that was sent. Numbers only rise.
    carrier: object = None  # the request in whose answer it went, if any
    repeated: set = field(default_factory=set)  # older policies, retransmitted since
    owed: set = field(default_factory=set)  # commands that failed, to send again
    released: bool = False


class Server(Node):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.offer_answered_on = None  # the link on which the proxy last saw that
        self._numbers = {}  # the CC-Request-Numbers that each session has used
        self.ended = set()

    def inspect(self, message):
        super().inspect(message)
        if not self.aware and message.group_avps:
            is_offer = message.is_request and not is_group_command(message)
            is_repeat = message.flags & c.RETRANSMITTED
            legal = is_offer and (is_repeat or self.offer_answered_on is not self.wire)
            require(legal, "legal messages", f"a group AVP at {self}, which is unaware")

    # The clients' requests

    def serve(self, request, mood):
        if mood is Mood.RACING and request.number(c.CC_REQUEST_TYPE) != UPDATE:
            mood = Mood.WILLING
        if mood not in (Mood.BUSY, Mood.RACING):  # such a request may be made again as it was
            self._check_number(request)
        if is_group_command(request) and mood is not Mood.SINGLY:
            return self._serve_group(request, mood)
        session = self.sessions.get(request.session)
        ends = apps.is_termination(request)
        if mood in (Mood.BUSY, Mood.RACING):
            return self.reply(request, mood.refusal)
        opens = session is None and apps.is_first(request) and request.session not in self.ended
        if session is None and not opens:
            return self.reply(request, c.UNKNOWN_SESSION_ID)
        if mood is Mood.UNABLE:
            if session and (ends or self.app.is_fatal(mood.refusal)):  # RFC 6733 §8.1
                self.forget(session)
            return self.reply(request, mood.refusal)
        if opens:
            session = Session(request.session, request.text(c.ORIGIN_HOST))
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

    def _check_number(self, request):
        number = request.number(c.CC_REQUEST_NUMBER)
        if number is not None:
            used = self._numbers.setdefault(request.session, set())
            in_order = number > max(used, default=-1) or request.flags & c.RETRANSMITTED
            fine = in_order and number not in used
            fine = fine or excuses.numbering_was_forgotten(self.world.ledger, request)
            require(fine, "request numbers", f"{self} got {number} after {sorted(used)}")
            used.add(number)

    def _run(self, session, request):
        self.world.ledger.ran(apps.tag_of(request), session.id)
        if apps.is_termination(request):
            self.forget(session)
        return c.SUCCESS

    def forget(self, session):
        super().forget(session)
        self.ended.add(session.id)

    def _authorize(self, session, request, opens):
        avps = []
        if opens and (self.app is apps.GY or (self.app.pushes and self.world.chance(3))):
            avps.append(self.app.grant())
        if opens or not self.app.pushes or self.world.chance(3):
            avps.append(self.app.policy(self._new_policy([session], request)))
        return avps

    def _new_policy(self, sessions, carrier=None):
        number = self.world.number()
        for session in sessions:
            session.policy, session.carrier, session.repeated = number, carrier, set()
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
            answer.avps.append(self.app.policy(self._new_policy([])))
        return answer

    # Its own commands

    def _build(self, kind, named, sessions, *avps, host, is_group=False):
        if kind == PROMPT:
            return self.rar(named.id, *avps, application=self.app.id, host=host)
        number = self._new_policy(sessions if kind == PUSH else [])
        avps = avp(TAG, str(number)), *avps
        if kind == RELEASE:
            for session in sessions:
                session.released = True
            if is_group and self.world.chance(3):  # on Gx too, where the proxy must translate it
                return self.asr(named.id, *avps, application=self.app.id, host=host)
            return self.app.release(self, named.id, *avps, host=host)
        policy = [self.app.policy(number)] * self.app.pushes
        return self.rar(named.id, *policy, *avps, application=self.app.id, host=host)

    def send_single(self, kind, session, *avps):
        def answered(answer):
            if answer.result == c.UNKNOWN_SESSION_ID and session.id in self.sessions:
                self.forget(session)
            elif not apps.succeeded(answer):
                session.owed.add(kind)

        self.ask(self._build(kind, session, [session], *avps, host=session.client), answered)

    def retry(self):
        for session in self.sessions.values():
            owed, session.owed = session.owed, set()
            for kind in sorted(owed):
                self.send_single(kind, session)

    def regroup(self, session, group, control, in_request):
        """§4.2.3 and §4.3: by a prompt and the next answer or, on Gx, in the RAR itself."""
        if in_request:
            self.apply(session, {group: control}, own=[group])
            self.send_single(PROMPT, session, info(group, control))
        else:
            session.changes[group] = control
            self.send_single(PROMPT, session)

    def changes_for(self, session):
        """What §3.3 lets it do."""
        mine = [group for group, assigned in session.groups.items() if assigned]
        owned = [group for group in session.groups if group.startswith(self.identity)]
        joins = [(self.own_group(), JOIN)] * session.invited
        return joins + [(group, LEAVE) for group in mine] + [(group, DELETE) for group in owned]

    def command(self, kind, groups, action, named, host):
        members = self.members(groups)
        if host == named.client:
            members = [session for session in members if session.client == host]
        avps = command_for(*groups, action=action)
        request = self._build(kind, named, members, *avps, host=host, is_group=True)

        def answered(_answer, left_over):
            for session in left_over:
                if session.id in self.sessions:
                    self.send_single(kind, session)

        self.ask_group(request, members, answered)
