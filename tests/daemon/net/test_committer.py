"""Nothing is written before the state that it depends on is stored."""

import json

import pytest
import trio

from proxy.config.schema import Log
from proxy.core.sessions.record import state_of
from proxy.core.sessions.states import State
from proxy.daemon.logs import Logger
from proxy.daemon.net.committer import Committer
from proxy.daemon.store.base import Store, StoreError
from proxy.daemon.store.usage_log import UsageLog
from proxy.wire import codes as c
from tests.support.faults import APN, INITIAL, TERMINATION, UPDATE, S, start
from tests.support.messages import split, usage
from tests.support.rig import PGW


class SlowStore(Store):
    """Each commit takes `delay` seconds."""

    def __init__(self, delay):
        self.delay, self.failing = delay, False
        self.sessions, self.commits = {}, 0

    def commit_nowait(self, batch):
        if not self.delay:
            self._apply(batch)
        return not self.delay

    async def commit(self, batch):
        await trio.sleep(self.delay)
        self._apply(batch)

    def _apply(self, batch):
        if self.failing:
            raise StoreError("the disk is full")
        self.commits += 1
        for key in batch.ended:
            self.sessions.pop(key.decode(), None)
        self.sessions |= {record[0].decode(): record for record in batch.sessions}

    def load(self):
        raise NotImplementedError

    async def aclose(self):
        pass


class Bench:
    """`written` has each message, with the store and the usage log as they were at that moment."""

    def __init__(self, delay, usage_path):
        self.rig, self.pgw, self.pcrf = start()
        self.store, self.written, self.usage_path = SlowStore(delay), [], usage_path
        log = UsageLog(usage_path)
        self.committer = Committer(
            self.rig.core, self.store, log, Logger(Log()), self._write, self.wall
        )
        self.step = 0

    def wall(self):
        return self.rig.core.node.second + self.step

    def feed(self, wire, message):
        self.rig.core.receive(wire.link, bytes(message))
        self.committer.flush()

    async def exchange(self, request, result=c.SUCCESS):
        """Returns the last message written: the answer that the client gets."""
        self.feed(self.pgw, request)
        await trio.sleep(0.3)
        if self.written[-1][0].is_request:
            self.feed(self.pcrf, self.pcrf.answer(self.written[-1][0], result))
            await trio.sleep(0.3)
        return self.written[-1][0]

    def _write(self, output):
        logged = self.usage_path.read_text() if self.usage_path.exists() else ""
        for _, data in output:
            self.written += [(m, dict(self.store.sessions), logged) for m in split(bytearray(data))]


@pytest.fixture(params=[0, 0.1], ids=["at once", "awaited"])
async def bench(request, nursery, tmp_path):
    bench = Bench(request.param, tmp_path / "usage")
    nursery.start_soon(bench.committer.run)
    return bench


async def test_each_message_follows_its_commit(bench, autojump_clock):
    await bench.exchange(bench.pgw.ccr(S, INITIAL, 0, APN))
    termination = bench.pgw.ccr(S, TERMINATION, 1, usage(5))
    await bench.exchange(termination)
    opening, opened, ending, ended = (stored for _, stored, _ in bench.written)
    assert S in opening and state_of(opened[S]) is State.OPEN
    assert bytes(termination) in ending[S] and S not in ended


async def test_what_comes_during_a_commit_shares_the_next_and_keeps_its_order(
    bench, autojump_clock
):
    sessions = [f"{PGW};{number}" for number in range(50)]
    for session in sessions:
        bench.feed(bench.pgw, bench.pgw.ccr(session, INITIAL, 0, APN))
    await bench.committer.committed()
    assert [m.session for m, stored, _ in bench.written if m.session in stored] == sessions
    assert bench.store.commits == (2 if bench.store.delay else 50)


async def test_rejected_usage_is_in_the_log_before_the_client_hears(bench, autojump_clock):
    request = bench.pgw.ccr(S, UPDATE, 7, usage(5))
    await bench.exchange(request, c.UNABLE_TO_COMPLY)
    assert json.loads(bench.written[-1][2]) == {
        "time": "2027-01-15T08:16:40Z",
        "result": 5012,
        "application": c.GX,
        "session": S,
        "origin_host": PGW,
        "peer": PGW,
        "request_number": 7,
        "message": bytes(request).hex(),
    }


async def test_while_the_store_fails_known_sessions_flow_and_their_changes_are_kept(
    bench, autojump_clock
):
    pgw, store, other = bench.pgw, bench.store, f"{PGW};2"
    for session in S, other:
        await bench.exchange(pgw.ccr(session, INITIAL, 0, APN))
    store.failing = True
    for number in range(1, 30):
        assert (await bench.exchange(pgw.ccr(S, UPDATE, number))).result == c.SUCCESS
    assert (await bench.exchange(pgw.ccr(other, TERMINATION, 1))).result == c.SUCCESS
    refusal = await bench.exchange(pgw.ccr(f"{PGW};3", INITIAL, 0, APN))
    assert refusal.result == c.TOO_BUSY and "store" in refusal.error
    assert len(bench.committer.unsaved) <= 4
    with pytest.raises(StoreError, match="the disk is full"):
        await bench.committer.committed()

    store.failing = False
    await trio.sleep(2)
    assert not bench.committer.problem and list(store.sessions) == [S]
    assert store.sessions[S][3] == 29
    assert (await bench.exchange(pgw.ccr(f"{PGW};3", INITIAL, 0, APN))).result == c.SUCCESS


@pytest.mark.parametrize("offset", range(12))
async def test_no_older_change_overwrites_a_newer_as_the_store_recovers(
    bench, offset, autojump_clock
):
    await bench.exchange(bench.pgw.ccr(S, INITIAL, 0, APN))
    for number in range(1, 25 + offset):
        bench.store.failing = 3 <= number < 12
        bench.feed(bench.pgw, bench.pgw.ccr(S, UPDATE, number))
        await trio.sleep(0.045)
    await trio.sleep(3)
    assert bench.store.sessions[S][3] == number


async def test_the_usage_log_follows_a_step_of_the_clock(bench, autojump_clock):
    bench.step = 2 * 86400
    await bench.exchange(bench.pgw.ccr(S, UPDATE, 7, usage(5)), c.UNABLE_TO_COMPLY)
    assert json.loads(bench.written[-1][2])["time"] == "2027-01-17T08:16:40Z"


async def test_long_work_waits_for_a_slow_commit_and_then_goes_on(
    nursery, tmp_path, autojump_clock
):
    bench, resumed = Bench(1, tmp_path / "usage"), trio.Event()
    committer = bench.committer
    committer.resume_work = resumed.set
    nursery.start_soon(committer.run)
    bench.feed(bench.pgw, bench.pgw.ccr(S, INITIAL, 0, APN))
    bench.rig.core.tracker.jobs.start(iter([True] * 100))
    assert sum([committer.work() for _ in range(100)]) == 4
    await resumed.wait()
    assert bench.store.commits == 1 and committer.work()
