"""The benchmark still runs, and still notices a wrong answer. Nothing here is timed."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from proxy.wire import avp, codes
from tests.bench import load, rows
from tests.bench.generator import Failure, Generator
from tests.bench.measuring import Figure
from tests.support import freediameter, needs


def bench(tmp_path, *arguments):
    report = tmp_path / "bench.json"
    command = [sys.executable, "-m", "tests.bench", "--quick", "--json", report, *arguments]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(report.read_text())["rows"]


def test_every_row_runs(tmp_path):
    needs.program("redis-server", "redis-server")
    results = bench(tmp_path, "--no-peers")
    assert list(results) == list(rows.ROWS)
    assert [row for row, result in results.items() if not result["figures"]] == []


def test_the_other_relays_carry_the_load(tmp_path):
    needs.program(freediameter.PROGRAM, freediameter.PACKAGE)
    needs.program("erlc", "erlang-diameter")
    result = bench(tmp_path, "fanout")["fanout"]
    assert result["notes"] == []
    assert [figure["name"] for figure in result["figures"][-4:]] == [
        "freeDiameter, single RARs",
        "Erlang/OTP, single RARs",
        "faster than the better peer",
        "the same, with the APN-AMBR as it was",
    ]


def test_a_wrong_answer_fails_the_run(monkeypatch):
    with Generator.direct() as generator:
        refusal = avp.unsigned(codes.RESULT_CODE, codes.UNABLE_TO_COMPLY) + load.SERVER_ORIGIN
        monkeypatch.setitem(load.CCA_TAILS, load.UPDATE, refusal)
        with pytest.raises(Failure, match="answer with result 5012"):
            generator.send({generator.pcef: generator.pcef.gateway.lifetimes(range(3))})


@pytest.mark.parametrize("reached", [[0, 1], [0, 1, 1], [0, 1, 2, 2]])
def test_a_missed_or_repeated_rar_fails_the_run(reached):
    with Generator.direct() as generator:
        generator.send({generator.pcrf: generator.pcef.gateway.single_rars(reached)})
        with pytest.raises(Failure, match="instead of one for each of 3"):
            generator.verify_changed(range(3))


def test_targets_are_judged_in_the_right_direction():
    more, less = Figure("", 4, "x"), Figure("", 4, "s", lower_is_better=True)
    assert [more.meets(target) for target in (3, 10, None)] == [True, False, None]
    assert [less.meets(target) for target in (3, 10, None)] == [False, True, None]
