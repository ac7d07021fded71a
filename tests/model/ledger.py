"""What was done and what got through, written down for the checks. The nodes never read it."""

from collections import Counter
from dataclasses import dataclass

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model.transcript import require
from tests.support.messages import JOIN, Msg

DUPLICATE_WINDOW = 240  # RFC 6733 §3


@dataclass
class Exchange:
    """A request that the proxy has sent."""

    node: object
    request: Msg
    sent: float
    order: int  # as `Ledger.events` counts
    overtaken_by: tuple = ()  # the tags of the node's group commands that came before its answer
    answer: Msg | None = None  # once the proxy has it
    in_time: bool = False


class Ledger:
    def __init__(self, world):
        self.world = world
        self.reports = {}  # each usage report that a client made, and its session
        self.arrivals = Counter()
        self.abandoned = set()  # reports that a client had no answer for when it restarted
        self.records = {}  # each accounting record that a client made, and its session
        self.apns = set()  # each session and its APN
        self.ignored = set()  # sessions whose client has had a release, and kept them
        self.disturbed = False  # a link, the store or the proxy has been down
        self.store_failed = False
        self.commands = {}  # the nodes' group commands, by tag
        self.changes = []  # to groups, that a server made of its own in its answer to a request
        self.joined = set()  # each session and group that a node has ever had it in, or been told
        self.asked_for = set()  # by a client, whose command may overtake the answer to that
        self.reached = set()  # each group command's tag, and session that it ran for
        self.crashes = 0
        self.lost = set()  # sessions that one side dropped without a word
        self.exchanges = {}  # by node and Hop-by-Hop id
        self.undeliverable = set()  # the requests that the proxy gave 3002, by `key_of`
        self._first_sent = {}  # when, for each of `commands`
        self.events = 0  # the peers' messages and the crashes so far
        self._latest = {}  # of those, by session, and under None what may concern any
        self._relayed = set()  # the peers' requests, by `key_of`
        self._recorded = set()
        self._disowned = set()  # reports in terminations that the proxy has refused
        self._runs = {}  # by tag and session: how many crashes there had been at the last run

    # From the nodes

    def report(self, session):
        number = self.world.number()
        self.reports[number] = session
        return number

    def accepted(self, request):
        for number in apps.reports_in(request):
            self.arrivals[number] += 1
            require(self.arrivals[number] == 1, "usage", f"report {number} arrived twice")
            own = self.reports[number] == request.session
            require(own, "usage", f"report {number} arrived for another session")

    def abandon(self, request):
        self.abandoned.update(apps.reports_in(request))

    def record(self, session):
        number = self.world.number()
        self.records[number] = session
        return number

    def recorded(self, request):
        number = request.number(apps.INPUT_OCTETS)
        own = self.records.get(number) == request.session
        require(own, "usage", f"an ACR for {request.session} has record {number}")
        self._recorded.add(number)

    def accounted(self, request, answer):
        number = request.number(apps.INPUT_OCTETS)
        fine = number in self._recorded or not apps.succeeded(answer)
        require(fine, "usage", f"record {number} was acknowledged, and is lost")

    def commanded(self, request):
        if tag := apps.tag_of(request):
            self.commands[tag], self._first_sent[tag] = request, self.world.rig.now

    def ran(self, tag, session):
        if tag in self.commands:
            self.reached.add((tag, session))
        if tag:
            # A group command runs again after a crash of the proxy, or past the duplicate window.
            now, last = self.world.rig.now, self._runs.get((tag, session))
            again = last is not None
            if again and tag in self.commands:
                again = last == self.crashes and now - self._first_sent[tag] < DUPLICATE_WINDOW
            require(not again, "commands run once", f"command {tag} ran twice for {session}")
            self._runs[tag, session] = self.crashes

    # From the links

    def proxy_sent(self, link, node, message):
        if message.is_request:
            key = link, self.crashes, message.hop_by_hop
            self.exchanges[key] = Exchange(node, message, self.world.rig.now, self.events)
            if self._disowned:
                sent = self._disowned.intersection(apps.reports_in(message))
                require(not sent, "usage", f"report {sent} was refused, and is delivered")
        elif message.flags & c.ERROR and message.error and (request := node.request_for(message)):
            self._undelivered(node, request, message)
        elif node in self.world.clients:
            self.joined |= {(message.session, g) for g, v in message.infos.items() if v == JOIN}

    def _undelivered(self, node, request, answer):
        """Only the proxy's own errors have an Error-Message."""
        self.undeliverable.add(self.key_of(request))
        if node in self.world.clients and not apps.is_group_command(request):
            late = any(not exchange.in_time for exchange in self.exchanges.values())
            stores = not self.store_failed
            self.world.direct.proxy_refuses(request, answer, self.disturbed or late, stores)
            if apps.is_termination(request):
                self._disowned.update(apps.reports_in(request))

    def crashed(self):
        self.crashes += 1
        self._note_event(None)

    def _note_event(self, session):
        self._latest[session] = self.events = self.events + 1

    def proxy_got(self, link, node, message):
        self._note_event(None if apps.is_group_command(message) else message.session)
        if message.is_request:
            self._relayed.add(self.key_of(message))
        if message.is_request and node in self.world.clients and not apps.is_group_command(message):
            self.asked_for |= {(message.session, g) for g, v in message.infos.items() if v == JOIN}
        if not message.is_request:
            rig = self.world.rig
            exchange = self.exchanges[link, self.crashes, message.hop_by_hop]
            exchange.answer = message
            exchange.in_time = rig.now - exchange.sent < rig.config.timeouts.request
            offered = apps.is_first(exchange.request) and exchange.request.group_avps
            if offered and exchange.in_time and apps.succeeded(message):
                node.offer_answered = True
        elif self._disowned and apps.reports_in(message):  # the client has sent it again
            self._disowned.difference_update(apps.reports_in(message))
        elif apps.is_group_command(message):
            for exchange in self.exchanges.values():
                if exchange.node is node and exchange.answer is None:
                    exchange.overtaken_by += (apps.tag_of(message),)

    def key_of(self, request):
        """What a client's request keeps on its way through the proxy."""
        hidden = self.world.rig.config.hide.clients and apps.tag_of(request)
        return request.session, request.command, hidden or request.end_to_end

    def is_the_proxys(self, request):
        """Neither a client's request, nor a copy of its group command."""
        relayed = self.key_of(request) in self._relayed or apps.is_group_command(request)
        return not relayed and apps.tag_of(request) not in self.commands

    def was_passed(self, request):
        """Whether a peer's message about its session, or a crash, has followed it."""
        first = self.copies_of(request)[0].order
        return max(self._latest.get(key, 0) for key in (request.session, None)) > first

    def copies_of(self, request):
        """Each time that the proxy sent this request."""
        key = self.key_of(request)
        return [e for e in self.exchanges.values() if self.key_of(e.request) == key]
