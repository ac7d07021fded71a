import json
import stat

import pytest

from proxy.config.schema import Config
from proxy.daemon.store.usage_log import MAX_UNWRITTEN_BYTES, UsageLog, problems
from tests.support.stores import full_after


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def log_one(log, report):
    assert log.add(report)
    log.write(fsync=True)


def test_one_private_line_for_each_report_across_restarts(tmp_path):
    path, reports = tmp_path / "usage", [{"session": "a\nb\u2028"}, {"session": "c"}]
    for report in reports:
        log_one(UsageLog(path), report)
    assert lines(path) == reports and stat.S_IMODE(path.stat().st_mode) == 0o600


def test_the_file_can_be_moved_away(tmp_path):
    log = UsageLog(tmp_path / "usage")
    log_one(log, {"n": 1})
    moved = log.path.rename(tmp_path / "collected")
    log_one(log, {"n": 2})
    assert (lines(moved), lines(log.path)) == ([{"n": 1}], [{"n": 2}])


def test_reports_wait_while_the_disk_is_full(tmp_path):
    log = UsageLog(tmp_path / "usage")
    with full_after(12):
        for number in range(3):
            log_one(log, {"n": number})
    assert str(log.path) in log.problem
    log.write(fsync=False)
    assert not log.problem and lines(log.path) == [{"n": 0}, {"n": 1}, {"n": 2}]


def test_a_report_is_whole_in_one_file_if_the_full_one_is_moved_away(tmp_path):
    """Moving it off the disk is just what an operator would do."""
    log = UsageLog(tmp_path / "usage")
    with full_after(12):
        log_one(log, {"n": 0})
        log_one(log, {"n": 1})
    log.path.rename(tmp_path / "collected")
    log.write(fsync=False)
    assert lines(log.path) == [{"n": 1}]


def test_half_a_line_from_a_crash_does_not_spoil_the_next(tmp_path):
    path = tmp_path / "usage"
    path.write_text('{"n": 0}\n{"n"')
    log_one(UsageLog(path), {"n": 2})
    assert json.loads(path.read_text().splitlines()[-1]) == {"n": 2}


def test_what_waits_is_bounded(tmp_path):
    log, report = UsageLog(tmp_path / "missing" / "usage"), {"message": "0" * (1 << 22)}
    kept = sum(log.add(report) for _ in range(20))
    assert kept == MAX_UNWRITTEN_BYTES // (1 << 22) - 1
    log.write(fsync=False)
    assert "No such file" in log.problem


@pytest.mark.parametrize(
    ("name", "cause"),
    [("usage", None), ("state/usage", None), ("no/usage", "no folder"), (".", "is a folder")],
)
def test_a_path_that_cannot_be_written_is_known_before_the_start(tmp_path, name, cause):
    config = Config(
        identity="p", realm="r", state=str(tmp_path / "state"), usage_log=tmp_path / name
    )
    assert [cause in problem for problem in problems(config)] == ([True] if cause else [])
