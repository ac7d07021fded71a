"""The core between model clients and servers, with every message in a queue until it is moved."""

import heapq
import itertools
from functools import cache
from random import Random

from proxy.config import policy_file
from tests.model import applications as apps
from tests.model import links, traits
from tests.model.calls import Pcscf, is_call
from tests.model.client import Client
from tests.model.direct import Direct
from tests.model.ledger import Ledger
from tests.model.links import Frame
from tests.model.operator import Operator
from tests.model.server import Server
from tests.model.traits import Trait
from tests.model.transcript import Transcript, Violation
from tests.support.calls import PcrfRig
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


def _age(frame):
    return apps.policy_of(frame.message)


class World:
    def __init__(self, seed, chosen):
        self.traits = chosen
        self.random = Random(seed)
        self.transcript = Transcript()
        self.ledger = Ledger(self)
        self.direct = Direct()
        self.operator = Operator(self)
        self._numbers = itertools.count(1)
        self.app = self.choose([apps.GX, apps.GX, apps.NASREQ, apps.NASREQ, apps.GY])
        if Trait.ACCOUNTING in chosen:
            self.app = apps.NASREQ
        elif chosen & {Trait.OVERRIDES, Trait.RX}:
            self.app = apps.GX
        self.translation = TRANSLATION if self.chance(4) else ""
        rules = self.choose(["APN", "APN and RAT"])
        self.clients = [
            Client(self, name, self.chance(2), first_id)
            for name, first_id in [(PGW, 0x1000), (PGW2, 0x2000)]
        ]
        count = 1 if Trait.POOL in chosen else self.choose([1, 1, 2])
        count = 2 if Trait.RX in chosen and Trait.POOL not in chosen else count
        self.servers = [
            Server(self, name, not self.chance(4), first_id)
            for name, first_id in [(PCRF, 0x3000), (PCRF2, 0x4000)][:count]
        ]
        self.pcscf = Pcscf(self) if Trait.RX in chosen else None
        others = [self.pcscf] if self.pcscf else []
        self.nodes = self.clients + self.servers + others
        self.links = links.lay_out(chosen, self.clients, self.servers, others)
        window = self.choose([1, 256])
        policy = _policy(RULES[rules] + self.translation)
        self.rig = (PcrfRig if self.pcscf else Rig)(
            policy, **traits.settings(chosen, count, window)
        )
        self._start = self.rig.now
        self.note(self.app.name, "with groups by", rules, "translated" * bool(self.translation))
        self.note("window:", window)
        for trait in sorted(trait.value for trait in chosen):
            self.note(trait)
        for node in self.nodes:
            self.note(node, "is", "aware" if node.aware else "unaware", "and bends" * node.bends)
        for link in self.links:
            link.connect(self.rig)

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
        link, message = node.outbox.popleft()
        self.note("    proxy <-", node, message)
        if not is_call(message):
            self.ledger.proxy_got(link, node, message)
        link.wire.send(message)
        self._collect()

    def settle(self):
        """After the core has been called directly."""
        self.rig.settle()
        self._collect()

    def wait(self, seconds):
        self.rig.advance(seconds, step=seconds)
        self._collect()

    def connect(self, link):
        self.note(link, "connects")
        link.connect(self.rig)
        self._collect()

    def drop(self, *lost):
        self.ledger.disturbed = True
        wires = [link.wire for link in lost if link.wire]
        for link in lost:
            self.note(link, "loses a link")
            link.lose()
        for wire in wires:
            wire.drop()
        for link in lost:
            for node in link.nodes:
                node.link_opened()  # it may have another
        self._collect()

    def restart(self, node):
        self.drop(*node.links)
        self.note(node, "restarts")
        node.restart()

    def crash(self):
        self.mend_store()  # what it has not stored is not promised
        self.note("the proxy crashes")
        self._start_again()

    def wind_down(self):
        self.mend_store()
        self.note("the proxy begins to stop")
        self.ledger.disturbed = True
        self.rig.core.tracker.closed = "the proxy is stopping"
        self.rig.core.wind_down()
        self.settle()

    def stop(self):
        """The nodes read what they were sent before the DPR, and have no time to answer."""
        self.note("the proxy stops")
        core = self.rig.core
        quiet = not core.forwarder.pending()
        core.stop()
        core.persistence.save_node(stopped=quiet)
        self.settle()
        for node in self.nodes:
            while node.inbox:
                node.read()
        self._start_again()

    def _start_again(self):
        self.ledger.crashed()
        self.ledger.disturbed = True
        for link in self.links:
            link.lose()
        self.close()
        self.rig.restart()

    def close(self):
        """The collector cannot free the compiled core's tables."""
        self.rig.table.close()

    def break_store(self):
        self.note("the store fails")
        self.ledger.disturbed = self.ledger.store_failed = self.rig.store_fails = True

    def mend_store(self):
        if self.rig.store_fails:
            self.note("the store works again")
            self.rig.store_fails = False
            self.settle()

    def reload(self, rules):
        self.note("the policy now groups by", rules)
        self.rig.reload(_policy(RULES[rules] + self.translation))
        self._collect()

    def _collect(self):
        sent = [
            [Frame(link, message) for message in link.wire.take()]
            for link in self.links
            if link.wire and link.wire.inbox
        ]
        # What has left at one instant on two links has no order, so the older policy comes first.
        for frame in sent[0] if len(sent) == 1 else heapq.merge(*sent, key=_age):
            link, message = frame
            node = link.receiver(message)
            self.note("    proxy ->", node, message)
            if not is_call(message):
                self.ledger.proxy_sent(link, node, message)
            node.inspect(message)
            node.inbox.append(frame)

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
        self.mend_store()
        for link in self.links:
            if not link.wire:
                self.connect(link)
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
