"""The core between model clients and servers, with every message in a queue until it is moved."""

import itertools
from functools import cache
from random import Random

from proxy.config import policy_file
from proxy.config.schema import Client as ClientSettings
from proxy.config.schema import Server as ServerSettings
from tests.model import applications as apps
from tests.model.client import Client
from tests.model.ledger import Ledger
from tests.model.server import Server
from tests.model.transcript import Transcript, Violation
from tests.support.messages import REALM
from tests.support.rig import PCRF, PCRF2, PGW, PGW2, PROXY, Rig

BY_APN = '[[group]]\nname = "{Called-Station-Id}"\n'
BY_RAT = '[[group]]\nname = "{RAT-Type}"\n'
TRANSLATION = """
[[to_server]]
groups = "gold"
as = "premium"
[[to_server]]
groups = "card"
as = []
[[to_client]]
groups = "day"
as = ["light", "peak"]
[[to_client]]
groups = "ims"
as = []
"""
ORIGINALS = {f"{PROXY};{name}": (f"{PCRF};day", f"{PCRF2};day") for name in ("light", "peak")}
RULES = {"APN": BY_APN, "RAT": BY_RAT, "APN and RAT": BY_APN + BY_RAT, "nothing": ""}

_LULL = (0.2, 1, 2, 4, 8, 8, 16, 32)  # longer in all than any timer of the core's but `idle`
_MAX_ROUNDS = 200


@cache
def _policy(text):
    return policy_file.parse(text, PROXY)


class World:
    def __init__(self, seed):
        self.random = Random(seed)
        self.transcript = Transcript()
        self.ledger = Ledger(self)
        self._numbers = itertools.count(1)
        self.app = self.choose([apps.GX, apps.GX, apps.NASREQ, apps.NASREQ, apps.GY])
        self.translation = TRANSLATION if self.chance(4) else ""
        rules = self.choose(["APN", "APN and RAT"])
        self.clients = [
            Client(self, name, self.chance(2), first_id)
            for name, first_id in [(PGW, 0x100), (PGW2, 0x200)]
        ]
        self.servers = [
            Server(self, name, not self.chance(4), first_id)
            for name, first_id in [(PCRF, 0x300), (PCRF2, 0x400)][: self.choose([1, 1, 2])]
        ]
        self.nodes = self.clients + self.servers
        self.rig = Rig(
            _policy(RULES[rules] + self.translation),
            client=(ClientSettings(identity="pgw*", window=self.choose([1, 256])),),
            server=tuple(ServerSettings(identity=s.identity, realm=REALM) for s in self.servers),
        )
        self._start = self.rig.now
        self.note(self.app.name, "with groups by", rules, "translated" * bool(self.translation))
        self.note("window:", self.rig.config.client[0].window)
        for node in self.nodes:
            self.note(node, "is", "aware" if node.aware else "unaware")
            node.connect()

    def choose(self, options):
        return self.random.choice(options)

    def chance(self, one_in):
        return self.random.randrange(one_in) == 0

    def number(self):
        return next(self._numbers)

    def note(self, *parts):
        self.transcript.add(self.rig.now - self._start, *parts)

    # Each of these is one event for the core

    def pass_to_proxy(self, node):
        message = node.outbox.popleft()
        self.note("    proxy <-", node, message)
        self.ledger.proxy_got(node, message)
        node.wire.send(message)
        self._collect()

    def wait(self, seconds):
        self.rig.advance(seconds, step=seconds)
        self._collect()

    def connect(self, node):
        self.note(node, "connects")
        node.connect()
        self._collect()

    def drop(self, node):
        self.note(node, "loses its link")
        wire = node.wire
        node.lose_link()
        wire.drop()
        self._collect()

    def crash(self):
        self.note("the proxy crashes")
        self.ledger.crashes += 1
        for node in self.nodes:
            node.lose_link()
        self.rig.restart()

    def reload(self, rules):
        self.note("the policy now groups by", rules)
        self.rig.reload(_policy(RULES[rules] + self.translation))
        self._collect()

    def _collect(self):
        for node in self.nodes:
            for message in node.wire.take() if node.wire else ():
                self.note("    proxy ->", node, message)
                self.ledger.proxy_sent(node, message)
                node.inspect(message)
                node.inbox.append(message)

    # Coming to rest

    def drain(self):
        """Deliver every message to willing nodes. Returns whether there was any."""
        for rounds in range(_MAX_ROUNDS):
            busy = [node for node in self.nodes if node.inbox or node.outbox]
            if not busy:
                return rounds > 0
            for node in busy:
                while node.inbox:
                    node.read()
                while node.outbox:
                    self.pass_to_proxy(node)
        raise Violation("comes to rest", "the messages never stop")

    def rest(self):
        """No more faults: mend the links, and let time pass until nobody has anything to say."""
        for node in self.nodes:
            if not node.wire:
                self.connect(node)
        quiet = 0
        for _ in range(_MAX_ROUNDS):
            for node in self.nodes:
                node.retry()
            if self.drain():
                quiet = 0
            elif quiet == len(_LULL):
                return
            self.wait(_LULL[quiet])
            quiet += 1
        raise Violation("comes to rest", "the messages never stop")
