"""Rounds of load and faults. After each, traffic rests and the three views must agree.

with Processes([make_proxy(folder)]) as network:
    Chaos(network, seed).run(rounds)
"""

import itertools
import re
from random import Random

from proxy.wire import codes as c
from tests.chaos.networks import GRACE, REQUEST
from tests.chaos.nodes import Gateway, Ledger, Pcrf, reports_in
from tests.support.messages import RELEASE, rule
from tests.support.process import PATIENCE
from tests.support.rig import PCRF, PCRF2, PGW, PGW2

POPULATION = 300  # sessions at each gateway
WINDOW = 32  # unanswered requests at each gateway
RATE = 400  # requests a second from each gateway

FAULTS = (
    "kill",
    "kill_in_fan_out",
    "kill_in_merged_termination",
    "restart_client",
    "restart_server",
    "cut_client",
    "cut_server",
    "freeze",
)


class Disagreement(AssertionError):
    pass


class Chaos:
    """Each name in `faults` is a method, so a subclass can add its own."""

    commands_a_second = 4

    def __init__(self, network, seed, faults=FAULTS):
        self.network = network
        self.faults = faults
        self.random = Random(seed)
        self.ledger = ledger = Ledger()
        octets = itertools.count(1)
        self.gateways = [
            Gateway(PGW, ledger, octets, GRACE),
            Gateway(PGW2, ledger, octets, GRACE, retransmits=False),
        ]
        self.servers = [Pcrf(name, ledger, self.random) for name in (PCRF, PCRF2)]
        self.nodes = [*self.servers, *self.gateways]
        self._names = (f"n{number}" for number in itertools.count())
        self._apns = [next(self._names) for _ in range(4)]
        self._loaded = False

    def run(self, rounds, report=lambda line: None):
        """Every fault leads a round in its turn, and up to two random ones follow it."""
        for number, first in zip(range(rounds), itertools.cycle(self.faults)):
            faults = [first, *self.random.choices(self.faults, k=self.random.randrange(3))]
            report(f"round {number + 1}: {', '.join(faults)}")
            self.round(*faults)

    def round(self, *faults):
        assert self.wait(PATIENCE, self._all_open), "the nodes could not connect"
        self._loaded = True
        self.wait(0.4)
        assert self.wait(PATIENCE, self._populated), "the gateways could not open sessions"
        for fault in faults:
            self.wait(self.random.uniform(0, 0.4))
            getattr(self, fault)()
            self.ledger.counts[fault] += 1
            if self.random.random() < 0.7:  # or the next fault comes during the recovery
                self.wait(PATIENCE, self._all_open)
        self.wait(0.3)
        self._loaded = False
        self.rest()

    def wait(self, seconds, until=lambda: False):
        """Let the traffic flow. Returns whether `until` came true in that time."""
        network = self.network
        deadline = network.now + seconds
        while not until():
            before = network.now
            if before >= deadline:
                return False
            for node in self.nodes:
                node.tick(before)
            network.step(self.nodes)
            if self._loaded:
                self._load(min(network.now - before, 0.05))
        return True

    def rest(self, patience=PATIENCE):
        """The views must agree, and still do so once the proxy's grace period has passed."""
        deadline = self.network.now + patience
        while True:
            self.wait(0.2)
            if not (found := self.differences()):
                self.wait(GRACE + 0.3)
                if not (found := self.differences()):
                    return
            if self.network.now > deadline:
                example = re.search(r"pgw\d\.example\.net;\d+", "\n".join(found))
                raise Disagreement("\n".join(found + self.ledger.story(example and example[0])))

    # Faults

    def kill(self):
        self._note("the proxy is killed")
        self.network.kill(self.random)

    def kill_in_fan_out(self):
        policy = rule(next(self._names))
        self._kill_at(policy, lambda message: policy in message.avps, self.random.randint(1, 10))

    def kill_in_merged_termination(self):
        def is_confirmation(message):
            ends = message.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
            return ends and not message.is_request and message.session in self.ledger.taken_away

        if self.random.random() < 0.5:
            self._kill_at(RELEASE, is_confirmation, self.random.randint(1, 10))
        else:
            self._kill_at(RELEASE, lambda message: message.get(c.GROUP_RESPONSE_ACTION), 1)

    def restart_client(self):
        self._restart(self.random.choice(self.gateways))

    def restart_server(self):
        self._restart(self.random.choice(self.servers))

    def cut_client(self):
        self._cut(self.random.choice(self.gateways))

    def cut_server(self):
        self._cut(self.random.choice(self.servers))

    def freeze(self):
        """Long enough for requests to run out of time, and so for their answers to be late."""
        node = self.random.choice(self.nodes)
        self._note(f"{node.identity} freezes")
        node.frozen_until = self.network.now + REQUEST + 0.3

    def _cut(self, node):
        self._note(f"the link of {node.identity} is cut")
        self.network.cut(node)

    def _restart(self, node):
        self._note(f"{node.identity} restarts")
        self.network.cut(node)
        node.restart()

    def _note(self, what):
        self.ledger.history[None].append((self.network.now, f"*** {what}"))

    def _kill_at(self, policy, matches, count):
        """Send group commands, and kill the proxy as a node gets the `count`th such message."""
        seen = []

        def watch(node, message):
            if len(seen) < count and matches(message):
                seen.append(message)
                if len(seen) == count:
                    self.kill()
                    self.ledger.counts["aimed kills"] += 1

        for node in self.nodes:
            node.watch = watch
        for _ in range(10):
            self.wait(PATIENCE, self._all_open)
            self._command(policy)
            if self.wait(0.5, lambda: len(seen) == count):
                break
        for node in self.nodes:
            node.watch = None

    # Load

    def _all_open(self):
        return all(node.is_open for node in self.nodes)

    def _populated(self):
        held = (gateway.sessions.values() for gateway in self.gateways)
        return all(sum(bearer.server is not None for bearer in own) >= 10 for own in held)

    def _load(self, seconds):
        random = self.random
        for gateway in self.gateways:
            bearers = list(gateway.sessions.values())
            for _ in range(int(seconds * RATE + random.random())):
                if len(gateway.pending) >= WINDOW:
                    break
                if random.random() > len(bearers) / POPULATION - 0.3:
                    gateway.open(random.choice(self._apns))
                else:
                    act = gateway.update if random.random() < 0.6 else gateway.close
                    act(random.choice(bearers))
        if random.random() < self.commands_a_second * seconds:
            self._command(RELEASE if random.random() < 0.2 else rule(next(self._names)))

    def _command(self, policy):
        server = self.random.choice(self.servers)
        groups = sorted({group for held in server.sessions.values() for group in held.groups})
        if not groups or len(server.pending) > WINDOW:
            return
        group = self.random.choice(groups)
        apn = group.partition(";")[2]
        if policy == RELEASE and apn in self._apns and self.random.random() < 0.7:
            # A group that sessions keep joining is seldom ended by one request.
            self._apns[self._apns.index(apn)] = next(self._names)
        bearers = [bearer for gateway in self.gateways for bearer in gateway.sessions.values()]
        settled = {bearer.id for bearer in bearers if bearer.server == server.identity}
        self._note(f"{server.identity} {'releases' if policy == RELEASE else 'changes'} {group}")
        server.command(group, policy, settled)

    # Checks

    def differences(self):
        """One line for each kind of thing that is wrong."""
        proxy, ledger = self.network.sessions(), self.ledger
        if proxy is None or not self._all_open() or any(node.pending for node in self.nodes):
            return ["the traffic has not come to rest"]
        bearers = {key: b for gateway in self.gateways for key, b in gateway.sessions.items()}
        at_clients = {(key, bearer.server) for key, bearer in bearers.items()}
        at_proxy = {(key, server) for key, (_, server, _) in proxy.items()}
        at_servers = {
            (key, server.identity): held.groups
            for server in self.servers
            for key, held in server.sessions.items()
        }
        anywhere = at_clients | at_proxy | at_servers.keys()
        logged = {report for message in self.network.usage_log() for report in reports_in(message)}
        kinds = {
            "sessions missing at the client": anywhere - at_clients,
            "sessions missing at the proxy": anywhere - at_proxy,
            "sessions missing at the server": anywhere - at_servers.keys(),
            "sessions not open at the proxy": [
                (key, state) for key, (state, _, _) in proxy.items() if state != "open"
            ],
            "sessions in other groups at the proxy than at the server": [
                (key, groups, at_servers[key, server])
                for key, (_, server, groups) in proxy.items()
                if at_servers.get((key, server), groups) != groups
            ],
            "answered sessions ended without cause": ledger.taken_away - ledger.may_end,
            "sessions that lack a rule which a group answer confirmed": [
                key
                for policy, members in ledger.confirmed
                for key in members & bearers.keys()
                if policy not in bearers[key].rules
            ],
            "answered usage reports neither billed nor in the usage log": [
                (report, result)
                for report, result in ledger.answered.items()
                if report not in ledger.billed and report not in logged
            ],
            "usage reports billed twice": [key for key, n in ledger.billed.items() if n > 1],
            "breaches of the protocol": ledger.wrongs,
        }
        return [
            f"{kind}: {len(found)}, such as {min(found)}" for kind, found in kinds.items() if found
        ]
