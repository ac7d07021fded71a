"""What was done and what got through, written down for the checks. The nodes never read it."""

from collections import Counter
from dataclasses import dataclass

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model.transcript import require
from tests.support.messages import JOIN, Msg


@dataclass
class Exchange:
    """A request that the proxy has sent."""

    node: object
    request: Msg
    sent: float
    after_end: bool  # the proxy had seen the server end the session
    overtaken_by: tuple = ()  # the tags of the node's group commands that came before its answer
    answer: Msg | None = None  # once the proxy has it
    in_time: bool = False


class Ledger:
    def __init__(self, world):
        self.world = world
        self.reports = {}  # each usage report that a client made, and its session
        self.arrivals = Counter()
        self.commands = {}  # the nodes' group commands, by tag
        self.changes = []  # to groups, that a server made of its own in its answer to a request
        self.joined = set()  # each session and group that a node has ever had it in, or been told
        self.reached = set()  # each group command's tag, and session that it ran for
        self.crashes = 0
        self.lost = set()  # sessions that one side dropped without a word
        self.exchanges = {}  # by node and Hop-by-Hop id
        self.undeliverable = set()  # End-to-End ids of the requests that the proxy gave 3002
        self._ended = set()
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

    def commanded(self, request):
        if tag := apps.tag_of(request):
            self.commands[tag] = request

    def ran(self, tag, session):
        if tag in self.commands:
            self.reached.add((tag, session))
        if tag:
            # A group command that is retransmitted after a crash of the proxy runs again.
            last = self._runs.get((tag, session))
            again = last == self.crashes if tag in self.commands else last is not None
            require(not again, "commands run once", f"command {tag} ran twice for {session}")
            self._runs[tag, session] = self.crashes

    # From the links

    def proxy_sent(self, node, message):
        if message.is_request:
            key = node, self.crashes, message.hop_by_hop
            self.exchanges[key] = Exchange(
                node, message, self.world.rig.now, message.session in self._ended
            )
        elif message.result == c.UNABLE_TO_DELIVER:
            self.undeliverable.add(message.end_to_end)
        elif node in self.world.clients:
            self.joined |= {(message.session, g) for g, v in message.infos.items() if v == JOIN}

    def proxy_got(self, node, message):
        if not message.is_request:
            rig = self.world.rig
            exchange = self.exchanges[node, self.crashes, message.hop_by_hop]
            exchange.answer = message
            exchange.in_time = rig.now - exchange.sent < rig.config.timeouts.request
            request = exchange.request
            if apps.is_termination(request) and message.result // 1000 != 3:
                self._ended.add(request.session)
                if apps.is_group_command(request) and node in self.world.servers:
                    self._ended |= node.ended
            offered = apps.is_first(request) and request.group_avps
            if offered and exchange.in_time and apps.succeeded(message):
                node.offer_answered_on = node.wire
        elif apps.is_group_command(message):
            for exchange in self.exchanges.values():
                if exchange.node is node and exchange.answer is None:
                    exchange.overtaken_by += (apps.tag_of(message),)

    def copies_of(self, request):
        """Each time that the proxy sent this request."""
        return [e for e in self.exchanges.values() if e.request.end_to_end == request.end_to_end]
