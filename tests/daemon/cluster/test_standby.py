"""Two real proxies on one Redis, under load. After each fault the three views must agree."""

import contextlib
import re
import signal
import socket

import pytest

from proxy.daemon.control.client import ControlError
from proxy.daemon.store.redis import keys
from proxy.wire import codes as c
from tests.chaos.harness import PATIENCE, Chaos
from tests.chaos.networks import Processes, make_proxy
from tests.chaos.nodes import TX
from tests.support import redis
from tests.support.rig import PROXY

KEYS = keys.of(PROXY)


class Pair(Chaos):
    """The harness's load, with faults that need a standby. Each ends once traffic has resumed."""

    def __init__(self, network, store):
        super().__init__(network, seed=1)
        self.store = store
        self.expect(self._all_open, "the first instance to serve")
        self.expect(lambda: "standby" in self.standby.log.read_text(), "the second to wait")

    def expect(self, condition, what):
        assert self.wait(PATIENCE, condition), f"timed out waiting for {what}"

    @property
    def active(self):
        (proxy,) = filter(serves, self.network.proxies)
        return proxy

    @property
    def standby(self):
        active = self.active
        return next(proxy for proxy in self.network.proxies if proxy is not active)

    def starts(self):
        return sum(len(re.findall(r"\bstarted\b", p.log.read_text())) for p in self.network.proxies)

    def serves_new_sessions(self):
        before = self.ledger.counts["sessions"]
        self.expect(lambda: self.ledger.counts["sessions"] > before + 20, "new sessions")

    def rewritten(self, times):
        log = self.active.log
        self.expect(lambda: log.read_text().count("whole state again") >= times, "the rewrite")

    def kill_active(self):
        active, standby = self.active, self.standby
        active.kill()
        active.start(wait=False)  # as a supervisor would
        self.expect(lambda: serves(active) or serves(standby), "a takeover")
        self.serves_new_sessions()

    def pause(self):
        """The gateways' requests wait in the paused instance's sockets, and must stay there."""
        old, new = self.active, self.standby
        old.process.send_signal(signal.SIGSTOP)
        self.expect(lambda: serves(new), "a takeover")
        self.expect(lambda: all(gateway.pending for gateway in self.gateways), "waiting requests")
        links, heard = self.network._links, []
        old_links = dict(links)

        def watch(node, message):
            if links.get(node) is old_links[node]:  # and not one to the new instance
                heard.append(message)

        for node in self.nodes:
            node.watch = watch
        epoch = self.store.call("HGET", KEYS.meta, "epoch")
        old.process.send_signal(signal.SIGCONT)
        self.expect(lambda: all(links.get(n) is not old_links[n] for n in old_links), "the close")
        assert not heard
        self.expect(lambda: f"pid {new.process.pid} " in old.get("/readyz")[1], "the step down")
        assert self.store.call("HGET", KEYS.meta, "epoch") == epoch
        self.serves_new_sessions()

    def hand_over(self):
        old, new = self.active, self.standby
        self.network.proxies = [new]
        old.process.terminate()
        self.expect(lambda: old.process.poll() is not None, "the stop")
        assert old.process.returncode == 0 and "not stored" not in old.log.read_text()
        holder = self.store.call("HGET", KEYS.meta, "holder").decode()
        assert f"pid {old.process.pid} " not in holder, "the lease was not released"
        self.expect(lambda: serves(new), "the handover")
        self.network.proxies = [new, old.start(wait=False)]
        self.serves_new_sessions()

    def restart_redis(self):
        self.store.kill()
        self.expect(lambda: self.active.get("/readyz")[0] == 503, "the outage to show")
        self.wait(2.5)  # longer than the lease
        self.store.start()
        self.serves_new_sessions()

    def flush_redis(self):
        times = self.active.log.read_text().count("whole state again")
        self.store.call("FLUSHALL")
        self.rewritten(times + 1)

    def kill_primary(self):
        old = self.store.kill_primary()
        self.expect(lambda: self.store.primary is not old, "the failover")
        self.serves_new_sessions()

    def switch_primary(self):
        """The old primary lives on and takes writes, which the new one never sees."""
        self.expect(self._begins_failover, "the Sentinel to agree")
        self.rewritten(1)
        self.serves_new_sessions()

    def _begins_failover(self):
        with contextlib.suppress(RuntimeError):  # it may not have heard from the replica of late
            return self.store.sentinel.call("SENTINEL", "FAILOVER", "main")


def serves(proxy):
    with contextlib.suppress(ControlError):
        return "sessions" in proxy.status()
    return False


def on_redis(folder, url):
    """A request outlasts the calls to Redis that hold it up, and ends before its gateway's Tx."""
    return make_proxy(folder, f'state = "{url}"', request=0.8 * TX)


@contextlib.contextmanager
def pair(folder, store, *urls):
    urls = urls or (store.url, store.url)
    proxies = [on_redis(folder / str(n), url) for n, url in enumerate(urls)]
    with Processes(proxies) as network:
        yield Pair(network, store)


@pytest.fixture
def server(tmp_path):
    with redis.Server(tmp_path / "redis", "appendonly yes") as server:
        yield server


def test_a_standby_is_healthy_but_not_ready_and_takes_over_after_a_kill(tmp_path, server):
    with pair(tmp_path, server) as chaos:
        standby = chaos.standby
        status, reason = standby.get("/readyz")
        assert standby.get("/healthz")[0] == 200
        assert status == 503 and "standby" in reason
        chaos.expect(lambda: f"pid {chaos.active.process.pid} " in standby.get("/readyz")[1], "why")
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", standby.port))
        chaos.expect(lambda: standby.status()["standby_current"], "it to have the state")
        assert "dgproxy_standby_current 1" in standby.get("/metrics")[1]
        chaos.round("kill_active")
        assert chaos.starts() == 2


def test_an_instance_paused_past_its_lease_says_nothing_and_can_serve_again(tmp_path, server):
    with pair(tmp_path, server) as chaos:
        first = chaos.active
        chaos.round("pause", "hand_over")
        assert chaos.active is first and chaos.starts() == 3


def test_a_restart_or_flush_of_redis_causes_no_takeover_and_no_loss(tmp_path, server):
    with pair(tmp_path, server) as chaos:
        chaos.round("restart_redis", "flush_redis")
        assert chaos.starts() == 1
        chaos.round("kill_active")  # shows what Redis has


@pytest.mark.parametrize("fault", ["kill_primary", "switch_primary"])
def test_a_sentinel_failover_causes_no_takeover_and_no_loss(tmp_path, fault):
    with redis.Replicated(tmp_path / "redis") as store, pair(tmp_path, store) as chaos:
        chaos.round(fault)
        assert chaos.starts() == 1
        chaos.round("kill_active")


def test_without_redis_known_sessions_flow_and_new_ones_are_refused(tmp_path, server):
    with redis.Wire(server) as wire, pair(tmp_path, server, wire.url, wire.url) as chaos:
        chaos.round()
        active, gateway = chaos.active, chaos.gateways[0]
        results = []
        gateway.watch = lambda node, message: results.append(message.result)

        def result(action, *arguments):
            results.clear()
            action(*arguments)
            chaos.expect(lambda: results, "an answer")
            return results[0]

        wire.passes_commands = False
        ended, kept, *_ = gateway.sessions.values()
        assert result(gateway.close, ended) == c.SUCCESS
        status, reason = active.get("/readyz")
        assert status == 503 and f"cannot use Redis at {wire.url}" in reason
        chaos.wait(2.5)  # longer than the lease
        assert result(gateway.update, kept) == c.SUCCESS
        assert result(gateway.open, "internet") == c.TOO_BUSY
        assert server.call("HEXISTS", KEYS.sessions, ended.id)

        wire.passes_commands = True
        chaos.expect(lambda: active.get("/readyz")[0] == 200, "the recovery")
        assert not server.call("HEXISTS", KEYS.sessions, ended.id)
        assert result(gateway.open, "internet") == c.SUCCESS
        chaos.rest()
        assert chaos.starts() == 1


def test_an_instance_cut_off_from_redis_steps_down_when_it_learns_of_its_successor(
    tmp_path, server
):
    with redis.Wire(server) as wire:
        old = on_redis(tmp_path / "old", wire.url)
        new = on_redis(tmp_path / "new", server.url)
        with old, Processes([new], [("127.0.0.1", p.port) for p in (old, new)]) as network:
            network.proxies = [old, new]
            chaos = Pair(network, server)
            chaos.round()
            wire.passes_commands = False
            chaos.expect(lambda: serves(new), "a takeover")
            chaos.expect(lambda: "cannot use Redis" in old.get("/readyz")[1], "the outage to show")
            assert serves(old)
            wire.passes_commands = True
            chaos.expect(lambda: not serves(old), "the step down")
            chaos.round()
            assert chaos.active is new
