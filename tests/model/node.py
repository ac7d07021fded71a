"""What every model node does: a queue each way, RFC 6733's transactions, and group commands."""

import itertools
from collections import deque
from dataclasses import dataclass, field, replace
from enum import Enum

from proxy.wire import codes as c
from tests.model import marks
from tests.model.applications import tag_of
from tests.model.links import Frame
from tests.model.traits import Trait
from tests.model.transcript import require
from tests.support.messages import CAPABLE, DELETE, JOIN, Host, Msg, avp, experimental, info, parse

ALLOCATION, STATUS = 0x01, 0x10  # RFC 9390 §7.2


class Mood(Enum):
    """How a node treats the request that it reads next."""

    WILLING = "willing"
    UNABLE = c.UNABLE_TO_COMPLY
    BUSY = c.TOO_BUSY
    RACING = c.PENDING_TRANSACTION
    PARTLY = "fails for one member of a group command, or rejects an assignment"
    SINGLY = "falls back to the named session (§4.4.4)"

    @property
    def refusal(self):
        return self.value if isinstance(self.value, int) else None


@dataclass
class Transaction:
    request: Msg
    then: object  # called with the first answer
    links: list  # that it may go by
    copies: dict = field(default_factory=dict)  # links, by the Hop-by-Hop ids yet to be answered


@dataclass(eq=False)
class Command:
    """A group command of the node's own."""

    groups: list
    members: list  # when it was sent
    missed: list = field(default_factory=list)  # those that the receiver may not have counted


class Node(Host):
    def __init__(self, world, identity, aware, first_id):
        super().__init__(identity)
        self.world, self.app, self.aware = world, world.app, aware
        self.links = []
        self.origin_state = 1
        self.bends = Trait.BENT_MESSAGES in world.traits and world.chance(2)
        self.inbox, self.outbox = deque(), deque()
        self.sessions = {}
        self.pending = {}  # by End-to-End id
        self._transactions = {}  # answered ones too
        self._commands = {}  # the pending group commands
        self._answers = {}  # by Origin-Host and End-to-End id
        self._ids = itertools.count(first_id)
        self._speaker = identity  # in a pool, the name that it writes under

    def __str__(self):
        return self.identity

    @property
    def origin(self):
        host = self._speaker.upper() if self.bends else self._speaker
        return [avp(c.ORIGIN_HOST, host), avp(c.ORIGIN_REALM, self.realm)]

    def restart(self):
        """Its links are down. Only the End-to-End ids go on, as RFC 6733 §3 asks."""
        self.origin_state += 1
        self.world.ledger.lost.update(self.sessions)
        for table in self.sessions, self.pending, self._transactions, self._commands, self._answers:
            table.clear()

    # The links

    def link_opened(self):
        for transaction in self.pending.values():
            if not transaction.copies:
                self.retransmit(transaction)

    def link_lost(self, link):
        self.inbox = deque(frame for frame in self.inbox if frame.link is not link)
        self.outbox = deque(frame for frame in self.outbox if frame.link is not link)
        for transaction in self._transactions.values():
            transaction.copies = {k: by for k, by in transaction.copies.items() if by is not link}

    def has_sent(self, answer):
        return answer.end_to_end in self._transactions

    def request_for(self, answer):
        transaction = self._transactions.get(answer.end_to_end)
        return transaction and transaction.request

    def _write(self, link, message):
        self.world.note(self, "writes" if link else "holds", message)
        if link:
            self.outbox.append(Frame(link, message))

    def read(self, mood=Mood.WILLING):
        link, message = self.inbox.popleft()
        self.world.note(self, "reads", message)
        self._speaker = self.identity if link.is_agent else link.identity
        if message.is_request:
            self._read_request(link, message, mood)
        else:
            self._read_answer(message)

    def inspect(self, message):
        """Assert on a message as the proxy sends it."""
        marks.check(message)
        for each in message.group_avps:
            require(not each.flags & c.MANDATORY, "legal messages", "a group AVP has the M bit")
        members = [a for run in message.all(c.SESSION_GROUP_INFO) for a in parse(run)]
        named = [a.data for a in members if a.key == c.SESSION_GROUP_ID]
        require(len(named) == len(set(named)), "legal messages", "a group is named twice")
        if not message.is_request:
            is_error = bool(message.flags & c.ERROR)
            require(is_error == (message.result // 1000 == 3), "legal messages", "wrong E bit")

    # Its own requests

    def ask(self, request, then):
        request.end_to_end = request.hop_by_hop = next(self._ids)
        request.avps += [CAPABLE] * self.aware
        links = [link for link in self.links if link.is_agent or link.identity == self._speaker]
        if links[0].is_agent:  # behind which there is no other sign of a restart
            request.avps.append(avp(c.ORIGIN_STATE_ID, self.origin_state))
        if self.bends:
            request.flags &= ~c.PROXIABLE
            request.application = 0
        transaction = Transaction(request, then, links)
        self.pending[request.end_to_end] = self._transactions[request.end_to_end] = transaction
        self._transmit(transaction, request)

    def retransmit(self, transaction):
        if self._open_links(transaction):
            copy = replace(transaction.request.retransmitted(), hop_by_hop=next(self._ids))
            self.repeating(copy)
            if command := self._commands.get(copy.end_to_end):
                self._note_leavers(command, command.members)
            self._transmit(transaction, copy)

    def _open_links(self, transaction):
        """None while an earlier request waits for a link of its own, as it may in a pool."""
        for earlier in self.pending.values():
            if earlier is transaction:
                break
            if not earlier.copies and not any(link.wire for link in earlier.links):
                return []
        return [link for link in transaction.links if link.wire]

    def _transmit(self, transaction, request):
        if up := self._open_links(transaction):
            transaction.copies[request.hop_by_hop] = self.world.choose(up)
        self._write(transaction.copies.get(request.hop_by_hop), request)

    def _read_answer(self, answer):
        transaction = self._transactions.get(answer.end_to_end)
        awaited = transaction and answer.hop_by_hop in transaction.copies
        require(awaited, "one answer", f"{self} got an answer that it does not wait for")
        del transaction.copies[answer.hop_by_hop]
        request = transaction.request
        same = (answer.command, answer.session) == (request.command, request.session)
        require(same, "legal messages", f"{self} got the answer to another request")
        if not answer.flags & c.ERROR:
            for key in c.CC_REQUEST_NUMBER, c.CC_REQUEST_TYPE:
                same = answer.get(key) == request.get(key)
                require(same, "request numbers", f"{self} got an answer with the wrong AVP {key}")
        if self.pending.pop(answer.end_to_end, None):
            transaction.then(answer)

    def unanswered(self):
        """Each transmission needs an answer, unless its link has gone."""
        return [key for key, t in self._transactions.items() if t.copies or key in self.pending]

    # The other side's requests

    def _read_request(self, link, request, mood):
        key = request.get(c.ORIGIN_HOST).lower(), request.end_to_end
        if key in self._answers:  # RFC 6733 §3: repeat the answer, and change nothing
            first, answer = self._answers[key]
            same = _essence(first) == _essence(request)
            require(same, "End-to-End ids", f"{self} takes a new request for a duplicate")
            same = first.get(c.CC_REQUEST_NUMBER) == request.get(c.CC_REQUEST_NUMBER)
            require(same, "request numbers", f"{self} got a duplicate with another number")
        else:
            answer = self.earlier_answer(request)
        if answer:
            self.repeating(answer)
            ids = {"hop_by_hop": request.hop_by_hop, "end_to_end": request.end_to_end}
            self._write(link, replace(answer, **ids))
            return
        if mood is Mood.RACING and not self.app.pushes:
            mood = Mood.BUSY
        answer = self.serve(request, mood)
        answer.avps += [CAPABLE] * self.aware + marks.private(request.session)
        if self.bends:
            answer.avps += [avp(c.ROUTE_RECORD, "far"), avp(c.ORIGIN_STATE_ID, self.world.number())]
        self._answers[key] = request, answer
        self._write(link, answer)
        self.follow_up()

    def reply(self, request, result, *avps):
        if result == c.PENDING_TRANSACTION:
            return self.answer(request, None, experimental(result), *avps)
        return self.answer(request, result, *avps)

    def serve(self, request, mood):
        raise NotImplementedError

    def earlier_answer(self, request):
        """If it has another way to tell a duplicate than the End-to-End id."""

    def forget(self, session):
        del self.sessions[session.id]

    def lose(self, session):
        """Without a word."""
        self.world.ledger.lost.add(session.id)
        self.world.direct.given_up.add(session.id)
        self.forget(session)

    def follow_up(self):
        """Send what has to come after the answer just written."""

    def repeating(self, message):
        """The message is about to be sent once more."""

    # Groups (RFC 9390). A session's `groups` maps each id to whether this node assigned it.

    def members(self, groups):
        return [s for s in self.sessions.values() if not s.groups.keys().isdisjoint(groups)]

    def known_groups(self):
        return sorted({group for s in self.sessions.values() for group in s.groups})

    def remove(self, sessions, groups):
        for session in sessions:
            for group in groups:
                session.groups.pop(group, None)

    def delete(self, groups):
        self.remove(self.sessions.values(), groups)

    def apply(self, session, infos, own=()):
        """§4.2 and §4.3. `own` holds the groups that this node chose."""
        if not infos.get(None, ALLOCATION) & ALLOCATION:
            session.groups.clear()
        for group, control in infos.items():
            if group is None:
                continue
            if control == DELETE:
                self.delete([group])
            elif control == JOIN:
                session.groups.setdefault(group, group in own)
                self.world.ledger.joined.add((session.id, group))
            else:
                session.groups.pop(group, None)

    def serve_group(self, request, mood, members, run):
        """§4.4.2 and §4.4.3. `run` does the command for one session, and returns its result."""
        groups = list(request.infos)
        legal = all(group and control == JOIN for group, control in request.infos.items())
        require(groups and legal, "legal messages", "a group command must set both flags (§4.4.1)")
        refusals = [mood.refusal] * len(members)
        if mood is Mood.PARTLY and members:
            refusals[self.world.choose(range(len(members)))] = c.UNABLE_TO_COMPLY
        results = [refusal or run(s) for s, refusal in zip(members, refusals, strict=True)]
        failed = [s for s, result in zip(members, results, strict=True) if result >= 3000]
        echo = [info(group) for group in groups]
        if mood is Mood.BUSY and self.world.chance(2):  # before it has looked at the groups
            return self.reply(request, mood.refusal), []
        if len(failed) == len(members):
            self.delete(groups)
            known = request.session in self.sessions
            result = mood.refusal or (c.UNABLE_TO_COMPLY if known else c.UNKNOWN_SESSION_ID)
            return self.reply(request, result, *echo), failed
        if not failed:
            return self.reply(request, c.SUCCESS, *echo), failed
        self.remove(failed, groups)
        names = avp(c.FAILED_AVP, [avp(c.SESSION_ID, session.id) for session in failed])
        return self.reply(request, c.LIMITED_SUCCESS, names, *echo), failed

    def ask_group(self, request, members, then):
        """`then` also gets the members that are left to be served singly (§4.4.3, §4.4.4)."""
        command = Command(list(request.infos), members)
        self.world.ledger.commanded(request)

        def answered(answer):
            del self._commands[request.end_to_end]
            failed = self._failed(request, answer, command)
            then(answer, list(dict.fromkeys(failed + command.missed)))

        self.ask(request, answered)
        self._commands[request.end_to_end] = command

    def _failed(self, request, answer, command):
        deletes = answer.result >= 3000
        if not answer.infos:  # not processed, or for the named session only (§4.4.4)
            return [s for s in command.members if deletes or s.id != request.session]
        if deletes and self._groups_stay(request, answer):
            return command.members  # it will be told of each that leaves
        if deletes:
            self.deleting(request, command)
            failed, leaving = command.members, self.members(command.groups)
        else:
            failed = [s for s in self.sessions.values() if s.id in answer.failed_sessions]
            leaving = failed
        self.remove(leaving, command.groups)
        for later in self._commands.values():
            deleted = deletes and set(command.groups) & set(later.groups)
            self._note_leavers(later, [s for s in later.members if deleted or s in leaving])
        return failed

    def _groups_stay(self, request, answer):
        if DELETE in answer.infos.values():
            return False
        return "largest_message" in (answer.error or "") or self.has_outsiders(request)

    def deleting(self, request, command):
        """The command has failed for all, and its groups are about to be deleted."""

    def has_outsiders(self, request):
        """Whether the command's groups have members beyond its scope."""
        return False

    def _note_leavers(self, command, sessions):
        """The receiver takes the members at arrival. It may have taken these out by then."""
        staying = self.members(command.groups)
        command.missed += [s for s in sessions if s not in staying]


def _essence(request):
    return request.command, request.session, request.get(c.CC_REQUEST_TYPE), tag_of(request)
