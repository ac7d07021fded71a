"""The real process under faults: its store, its disk, and peers that misbehave."""

import contextlib
import json
import re
import resource
import shutil
import socket
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest
import trio

from proxy.wire import codes as c
from tests.support import needs
from tests.support.disk import FIXTURES, opened
from tests.support.faults import APN, INITIAL, TERMINATION, UPDATE, S, kind
from tests.support.freediameter import is_listening
from tests.support.messages import avp, command_for, rule, usage
from tests.support.process import PATIENCE, PEERS, Proxy, Socket, until
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2
from tests.support.stores import batch

FILLER = avp(9999, bytes(60_000), 0)
UNLIMITED = resource.RLIM_INFINITY


def exchange(pgw, pcrf, request, result=c.SUCCESS):
    pgw.send(request)
    forwarded = pcrf.one()
    pcrf.send(pcrf.accept(forwarded) if result == c.SUCCESS else pcrf.answer(forwarded, result))
    return pgw.one().result


def with_a_session(proxy):
    pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
    assert exchange(pgw, pcrf, pgw.ccr(S, INITIAL, 0, APN, host=PCRF)) == c.SUCCESS
    return pgw, pcrf


def origin_state(peer):
    return peer.ask(peer.common(c.DEVICE_WATCHDOG)).number(c.ORIGIN_STATE_ID)


def peak_memory(proxy):
    status = Path(f"/proc/{proxy.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10


def limit(proxy, which, value):
    hard = resource.prlimit(proxy.process.pid, which)[1]
    resource.prlimit(proxy.process.pid, which, (hard if value == UNLIMITED else value, hard))


@pytest.mark.parametrize("top", ["", "fsync = true"])
def test_an_answered_session_survives_kill_9(tmp_path, top):
    with Proxy(tmp_path, top=top) as proxy:
        pgw, _ = with_a_session(proxy)
        before = origin_state(pgw)
        proxy.kill()
        proxy.start()
        pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
        assert origin_state(pgw) == before
        pcrf.send(pcrf.rar(S, rule("slow"), *command_for(INTERNET)))
        assert pgw.one().session == S


def test_a_request_that_comes_while_many_sessions_are_loaded_is_served(tmp_path):
    with Proxy(tmp_path) as proxy:
        with_a_session(proxy)
        proxy.kill()

        async def add_sessions():
            async with opened(tmp_path / "state") as store:
                [own] = store.sessions.values()
                for start in range(0, 30_000, 1000):
                    await store.commit(batch((b"%d" % (start + n), *own[1:]) for n in range(1000)))

        trio.run(add_sessions)
        proxy.start(wait=False)
        until(lambda: is_listening(proxy.port), "the port to open")
        pcrf, pgw = proxy.connect(PCRF), proxy.connect(PGW)
        pgw.send(pgw.ccr(S, UPDATE, 1))
        assert kind(pcrf.one()) == (S, UPDATE, 1) and proxy.status()["sessions"] == 30_001


def test_the_origin_state_id_rises_when_the_store_is_gone(tmp_path):
    with Proxy(tmp_path) as proxy:
        before = origin_state(proxy.connect(PGW))
        proxy.kill()
        shutil.rmtree(tmp_path / "state")
        until(lambda: time.time() >= before + 1, "the next second")
        proxy.start()
        assert origin_state(proxy.connect(PGW)) > before


@pytest.mark.parametrize("fsync", [False, True])
def test_with_fsync_the_disk_is_waited_for_before_each_message(tmp_path, fsync):
    needs.program("strace", "strace")
    with Proxy(tmp_path, top=f"fsync = {str(fsync).lower()}") as proxy:
        pgw, pcrf = with_a_session(proxy)
        calls = "trace=fsync,fdatasync,sendto"
        command = ["strace", "-fe", calls, "-o", tmp_path / "calls", "-p", str(proxy.process.pid)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as tracer:
            if "attached" not in tracer.stderr.readline():
                pytest.skip("this machine does not allow tracing")
            try:
                exchange(pgw, pcrf, pgw.ccr(f"{PGW};2", INITIAL, 0, APN))
                origin_state(pgw)
            finally:
                tracer.terminate()
    order = re.findall(r'sync(?=\()|sendto(?=\(\d+, "\\1)', (tmp_path / "calls").read_text())
    # The proxy's own upkeep may commit at any time, so a message may follow several flushes.
    expected = "((sync )+sendto ){2}.*" if fsync else "(sendto ){2,}"
    assert re.fullmatch(expected, " ".join([*order, ""])), order


def test_a_second_process_on_the_folder_is_refused(tmp_path):
    with Proxy(tmp_path) as proxy:
        pgw, pcrf = with_a_session(proxy)
        second = proxy.cli("run")
        assert second.returncode == 1 and "another dgproxy is using" in second.stderr
        assert exchange(pgw, pcrf, pgw.ccr(S, UPDATE, 1)) == c.SUCCESS
        assert proxy.status()["sessions"] == 1


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 999", "newer dgproxy"),
        ("DELETE FROM entries WHERE CAST(key AS TEXT) LIKE 'cohort:%'", "damaged"),
    ],
)
def test_a_store_that_cannot_be_used_stops_the_start_with_a_message(tmp_path, statement, message):
    proxy, store = Proxy(tmp_path), tmp_path / "state" / "sessions.db"
    shutil.copytree(FIXTURES / "format-1", store.parent)
    with contextlib.closing(sqlite3.connect(store, isolation_level=None)) as db:
        db.execute(statement)
    before = store.read_bytes()
    refused = proxy.cli("run")
    assert refused.returncode == 1 and "Traceback" not in refused.stderr
    assert message in refused.stderr and store.read_bytes() == before


@pytest.mark.parametrize("top", ["", "fsync = true"])
def test_with_the_disk_full_known_sessions_flow_and_nothing_is_lost(tmp_path, top):
    """No file can grow: not the store, the usage log or the proxy's own log."""
    with Proxy(tmp_path, top=top) as proxy:
        pgw, pcrf = with_a_session(proxy)
        exchange(pgw, pcrf, pgw.ccr(f"{PGW};2", INITIAL, 0, APN))
        assert proxy.get("/readyz")[0] == 200
        limit(proxy, resource.RLIMIT_FSIZE, 0)
        assert exchange(pgw, pcrf, pgw.ccr(f"{PGW};2", TERMINATION, 1)) == c.SUCCESS
        assert exchange(pgw, pcrf, pgw.ccr(S, UPDATE, 1, usage(5)), 5012) == 5012
        refusal = pgw.ask(pgw.ccr(f"{PGW};3", INITIAL, 0, APN))
        assert refusal.result == c.TOO_BUSY and "store" in refusal.error
        status, why = proxy.get("/readyz")
        assert status == 503 and "the state folder" in why and "rejected-usage.jsonl" in why
        assert proxy.get("/healthz")[0] == 200

        limit(proxy, resource.RLIMIT_FSIZE, UNLIMITED)
        until(lambda: proxy.get("/readyz")[0] == 200, "the store to recover")
        assert exchange(pgw, pcrf, pgw.ccr(f"{PGW};4", INITIAL, 0, APN)) == c.SUCCESS
        proxy.kill()
        proxy.start()
        assert {row["id"] for row in proxy.call("sessions")} == {S, f"{PGW};4"}
        assert json.loads((tmp_path / "state" / "rejected-usage.jsonl").read_text())["session"] == S


def test_a_server_that_stops_reading_costs_bounded_memory_and_slows_no_other(tmp_path):
    tables = PEERS + f'[[server]]\nidentity = "{PCRF2}"\n[limits]\nsend_buffer = "1MiB"\n'
    with Proxy(tmp_path, tables) as proxy:
        pgw, _stalled = with_a_session(proxy)
        pcrf2, before = proxy.connect(PCRF2), peak_memory(proxy)
        shed = []
        for number in range(1, 2500):  # 150 MB
            pgw.send(pgw.ccr(S, UPDATE, number, FILLER))
            shed += pgw.poll()
        assert {answer.result for answer in shed} == {c.TOO_BUSY}
        assert "limits.send_buffer" in shed[0].error
        pgw.send(pgw.ccr(f"{PGW};2", INITIAL, 0, APN, host=PCRF2))
        assert kind(pcrf2.one()) == (f"{PGW};2", INITIAL, 0)
        assert peak_memory(proxy) - before < 50 << 20


def test_a_client_that_does_not_read_its_answers_is_not_read_from(tmp_path):
    with Proxy(tmp_path, PEERS + '[limits]\nsend_buffer = "1MiB"') as proxy:
        pgw, pcrf = with_a_session(proxy)
        deaf = proxy.connect(PGW2)
        echoed = avp(c.PROXY_INFO, [FILLER])  # it comes back in the error answer
        request = bytes(deaf.ccr("s", UPDATE, 1, echoed).without(c.CC_REQUEST_TYPE))
        deaf.sock.sendall(request * 20)
        deaf.sock.settimeout(1)
        with pytest.raises(TimeoutError):
            for _ in range(2500):
                deaf.sock.sendall(request)
        assert exchange(pgw, pcrf, pgw.ccr(S, UPDATE, 1)) == c.SUCCESS
        deaf.sock.settimeout(PATIENCE)
        assert {answer.result for answer in deaf.many(20)} == {c.MISSING_AVP}


def test_an_oversized_message_gets_its_answer_before_its_link_closes(tmp_path):
    with Proxy(tmp_path) as proxy:
        pgw, pcrf = with_a_session(proxy)
        other = proxy.connect(PGW2)
        answer = other.ask(b"\1\xff\xff\xfc" + bytes(other.ccr("s", INITIAL, 0))[4:])
        assert "limits.message_size" in answer.error
        with pytest.raises(ConnectionError):
            other.one()
        assert exchange(pgw, pcrf, pgw.ccr(S, UPDATE, 1)) == c.SUCCESS


def test_running_out_of_descriptors_stops_nothing(tmp_path):
    with Proxy(tmp_path) as proxy, contextlib.ExitStack() as held:
        pgw, pcrf = with_a_session(proxy)
        limit(proxy, resource.RLIMIT_NOFILE, 32)
        for _ in range(40):
            held.enter_context(socket.create_connection(("127.0.0.1", proxy.port)))
        until(lambda: "cannot accept" in proxy.log.read_text(), "the descriptors to run out")
        held.enter_context(socket.create_connection(("127.0.0.1", proxy.metrics_port)))
        until(lambda: "EMFILE" in proxy.log.read_text(), "the HTTP server to run out too")
        assert exchange(pgw, pcrf, pgw.ccr(S, UPDATE, 1)) == c.SUCCESS
        held.close()
        assert origin_state(proxy.connect(PGW2))


def test_silent_connections_are_closed(tmp_path):
    tables = PEERS + '[limits]\nhandshakes = 4\n[timeouts]\nhandshake = "1s"'
    with Proxy(tmp_path, tables) as proxy:
        address = "127.0.0.1", proxy.port
        for silent in [Socket("nobody", socket.create_connection(address)) for _ in range(20)]:
            with pytest.raises(ConnectionError):
                silent.one()
        until(lambda: "timeouts.handshake" in proxy.log.read_text(), "the log line")
        assert "limits.handshakes (4)" in proxy.log.read_text()
