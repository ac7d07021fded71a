import json
import os
import sys
from types import SimpleNamespace

import pytest

from proxy.config.schema import Log
from proxy.daemon import logs
from proxy.daemon.logs import Logger

HOSTILE = "x\n2030-01-01T00:00:00Z [error] forged\x1b[2J\u202e' peer='other"


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(logs, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def lines(capsys):
    return [json.loads(line) for line in capsys.readouterr().err.splitlines()]


def test_a_text_line_cannot_be_forged(capsys):
    Logger(Log()).log("warning", "peer closed", reason=HOSTILE, groups=[HOSTILE], count=2)
    [line] = capsys.readouterr().err.splitlines()
    assert line.isprintable() and "[warning" in line
    assert line.endswith(f"reason={HOSTILE!r} groups={[HOSTILE]!r} count=2")


def test_a_json_line_has_each_value_as_it_was(capsys):
    Logger(Log(format="json")).log("warning", "peer closed", reason=HOSTILE * 100)
    [line] = lines(capsys)
    assert line.pop("timestamp").endswith("Z")
    assert line == {"event": "peer closed", "level": "warning", "reason": HOSTILE * 100}


@pytest.mark.parametrize("format", ["text", "json"])
def test_subscribers_are_named_only_on_request(capsys, format):
    logger = Logger(Log(format=format))
    logger.log("audit", "trace started", session="imsi-00101")
    assert "imsi-00101" not in capsys.readouterr().err
    logger.configure(Log(format=format, subscribers=True))
    logger.log("audit", "trace started", session="imsi-00101")
    assert "imsi-00101" in capsys.readouterr().err


def test_the_level_does_not_hide_an_audit_line(capsys):
    logger = Logger(Log(format="json", level="error"))
    for level in "debug", "info", "warning", "error", "audit":
        logger.log(level, level)
    assert [line["event"] for line in lines(capsys)] == ["error", "audit"]


def test_a_flood_is_cut_short_and_counted(capsys, clock):
    logger = Logger(Log(format="json"))
    for _ in range(logs.PER_SECOND + 7):
        logger.log("warning", "flood")
        logger.log("audit", "action")
    clock.now += 1
    logger.log("warning", "flood")
    logger.flush()
    *written, note = lines(capsys)
    events = [line["event"] for line in written]
    assert (events.count("flood"), events.count("action")) == (51, 57)
    assert (note["lines"], logger.suppressed) == ({"flood": 7}, 7)


def test_a_reader_that_stops_holds_nothing_up_and_gets_whole_lines_later(monkeypatch):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)
    with open(reading, "rb", buffering=0) as pipe, open(writing, "w") as stderr:
        monkeypatch.setattr(sys, "stderr", stderr)
        logger = Logger(Log(format="json"))
        for number in range(500):
            logger.log("audit", "action", number=number, text="x" * 10_000)
        received = b""
        while chunk := pipe.read(1 << 20):
            received += chunk
            logger.flush()
    written = [json.loads(line) for line in received.splitlines()]
    assert 0 < logger.suppressed == written.pop()["lines"]["action"]
    assert [line["number"] for line in written] == list(range(500 - logger.suppressed))


def test_a_closed_pipe_is_no_error(monkeypatch):
    def broken(text):
        attempts.append(text)
        raise BrokenPipeError

    attempts = []
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=broken, isatty=bool))
    Logger(Log()).log("error", "store failed")
    assert len(attempts) == 1
