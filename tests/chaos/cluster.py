"""Chaos for a cluster: active instances with a standby each, and one Redis."""

import contextlib
import itertools
from collections import Counter

from proxy.daemon.control.client import ControlError
from tests.chaos import harness
from tests.chaos.harness import Chaos
from tests.chaos.networks import Processes, make_proxy
from tests.chaos.nodes import TX, Pcrf
from tests.support import redis
from tests.support.messages import rule
from tests.support.process import PATIENCE

FAULTS = (
    *harness.FAULTS,
    "command_after_a_move",
    "command_after_a_kill",
    "command_after_a_lost_pair",
    "rolling_restart",
    "restart_redis",
    "fill_redis",
)


class ServerLink:
    """One of a server's links. To the network it is a node."""

    def __init__(self, server, links, addresses):
        self.server, self.addresses = server, itertools.cycle(addresses)
        self.outbox, self.asked, self.is_open = [], set(), False
        self.cer = server.cer
        self._links = links

    @property
    def frozen_until(self):
        return self.server.frozen_until

    def link_up(self):
        self.is_open = True
        if not self.server.is_open:
            self.server.link_up()

    def link_down(self):
        asked, self.outbox, self.asked, self.is_open = self.asked, [], set(), False
        if any(link.is_open for link in self._links):
            self.server.retransmit(asked)
        else:
            self.server.link_down()

    def receive(self, message):
        self.asked -= set() if message.is_request else {message.hop_by_hop}
        self.server.receive(message)
        if message.is_request:
            self.outbox.append(self.server.outbox.pop())


class Cluster(Processes):
    """A gateway goes round all the addresses. A server has a link to each identity."""

    def __init__(self, folder, random, count=3, keys=""):
        self.store = redis.Server(folder / "redis", "appendonly yes").start()
        top = f'state = "{self.store.url}"\ncluster = "proxies.example.net"\n{keys}'
        self.pairs = [
            [
                make_proxy(
                    folder / f"{n}{role}", top, identity=f"p{n}.example.net", request=0.8 * TX
                )
                for role in "ab"
            ]
            for n in range(count)
        ]
        super().__init__([proxy for pair in self.pairs for proxy in pair])
        self.push(self.store)
        self._random = random
        self._server_links = {}

    def step(self, nodes):
        ends = []
        for node in nodes:
            ends += self._links_of(node)
            up = [link for link in self._server_links.get(node, ()) if link.is_open]
            while up and node.outbox:
                link, request = self._random.choice(up), node.outbox.pop(0)
                link.outbox.append(request)
                link.asked.add(request.hop_by_hop)
        super().step(ends)

    def cut(self, node):
        for link in self._links_of(node):
            super().cut(link)

    def is_whole(self):
        """Every instance is ready, and knows the others. Every standby is current."""
        found = [self._status(proxy) for pair in self.pairs for proxy in pair]
        serving = [status for status in found if status.get("ready")]
        states = [row["state"] for status in serving for row in status["instances"]]
        current = sum(status.get("standby_current", 0) for status in found)
        linked = all(link.is_open for links in self._server_links.values() for link in links)
        return linked and states == ["alive"] * len(self.pairs) ** 2 and current == len(self.pairs)

    def pair_of(self, gateway):
        """The instance that it has a link to, and that one's standby."""
        port = self._links[gateway].sock.getpeername()[1]
        [pair] = [pair for pair in self.pairs if port in [proxy.port for proxy in pair]]
        return sorted(pair, key=lambda proxy: proxy.port != port)

    def sessions(self):
        rows = []
        for proxy in self.proxies:
            with contextlib.suppress(ControlError):
                rows += proxy.call("sessions", local=True)
        counts = Counter(row["id"] for row in rows)
        return {
            row["id"]: (
                row["state"] if counts[row["id"]] == 1 else "at two instances",
                row["server"],
                set(row["groups"]["server"]),
            )
            for row in rows
        }

    def _links_of(self, node):
        if not isinstance(node, Pcrf):
            return [node]
        if node not in self._server_links:
            links = self._server_links[node] = []
            for pair in self.pairs:
                links.append(ServerLink(node, links, [("127.0.0.1", p.port) for p in pair]))
        return self._server_links[node]

    def _address_for(self, node):
        return next(node.addresses) if isinstance(node, ServerLink) else super()._address_for(node)

    def _status(self, proxy):
        with contextlib.suppress(ControlError):
            return proxy.status()
        return {}


class ClusterChaos(Chaos):
    def __init__(self, network, seed, faults=FAULTS):
        super().__init__(network, seed, faults)
        self.wait_until_whole()

    def wait_until_whole(self):
        """What Redis cannot store is lost in a crash, so its faults do not overlap with others."""
        for _ in range(int(PATIENCE / 0.2)):
            self.wait(0.2)
            if self.network.is_whole() and self._all_open():
                return
        raise harness.Disagreement("the cluster has not become whole again")

    def rest(self, patience=PATIENCE):
        self.wait_until_whole()
        super().rest(patience)

    # Faults

    def command_after_a_move(self):
        with self._then_a_command() as gateway:
            self._cut(gateway)

    def command_after_a_kill(self):
        with self._then_a_command() as gateway:
            self._note(f"the instance of {gateway.identity} is killed")
            active, _ = self.network.pair_of(gateway)
            active.kill()
            active.start(wait=False)
            self.network.cut(gateway)

    def command_after_a_lost_pair(self):
        network = self.network
        with self._then_a_command() as gateway:
            self._note(f"the instance of {gateway.identity} and its standby are killed")
            pair = network.pair_of(gateway)
            for proxy in pair:
                proxy.kill()
                network.proxies.remove(proxy)
            network.cut(gateway)
        network.proxies += [proxy.start(wait=False) for proxy in pair]

    def rolling_restart(self):
        network = self.network
        for pair in network.pairs:
            self.wait_until_whole()
            [active] = [proxy for proxy in pair if proxy.status()["phase"] == "serving"]
            self._note(f"{active.identity} is stopped")
            network.proxies.remove(active)
            active.process.terminate()
            assert self.wait(PATIENCE, lambda active=active: active.process.poll() is not None)
            assert active.process.returncode == 0, active.log.read_text()[-2000:]
            network.proxies.append(active.start(wait=False))

    def restart_redis(self):
        self.wait_until_whole()
        self._note("Redis is killed")
        self.network.store.kill()
        self.wait(self.random.uniform(0, 3))
        self.network.store.start()
        self.wait_until_whole()

    def fill_redis(self):
        """It takes no new session meanwhile, and everything else goes on."""
        store = self.network.store
        self.wait_until_whole()
        self._note("Redis is full")
        store.call("CONFIG", "SET", "maxmemory", 1)
        self.wait(0.5)
        self.random.choice([self.cut_client, self.kill, lambda: None])()
        self.wait(self.random.uniform(0, 3))
        store.call("CONFIG", "SET", "maxmemory", 0)
        self._note("Redis has room")

    @contextlib.contextmanager
    def _then_a_command(self):
        """As soon as the gateway has a link again, a group command must reach all its members."""
        self.commands_a_second, usual = 0, self.commands_a_second
        self.wait_until_whole()
        assert self.wait(PATIENCE, lambda: not any(server.pending for server in self.servers))
        yield self.random.choice(self.gateways)
        assert self.wait(PATIENCE, self._all_open)
        policy, failures = rule(next(self._names)), self.ledger.counts["members that failed"]
        self._command(policy)
        assert self.wait(PATIENCE, lambda: not any(server.pending for server in self.servers))
        if failures := self.ledger.counts["members that failed"] - failures:
            self.ledger.wrongs.append(f"after a failover, a command failed for {failures} members")
        self.commands_a_second = usual
