"""Work grows no faster than the job. It is counted in lines of the source, and never timed."""

import sys

import pytest

from proxy import build
from tests.support import growth, meters, network

pytestmark = pytest.mark.skipif(build.COMPILED, reason="compiled code has no lines to count")

SLICED = {
    growth.cohorts_deleted,
    growth.cohorts_restarted,
    growth.members,
    growth.members_failing,
    growth.pending_lost,
}


class Lines(meters.Meter):
    def cost_of(self, call):
        lines, before = 0, sys.gettrace()

        def count(frame, event, argument):
            nonlocal lines
            lines += 1
            return count

        sys.settrace(count)
        try:
            return call(), lines
        finally:
            sys.settrace(before)


@pytest.mark.parametrize("dimension", growth.DIMENSIONS, ids=lambda each: each.prepare.__name__)
def test_ten_times_the_size(dimension, monkeypatch):
    monkeypatch.setattr(network, "REPEATS", 40)
    size = max(20, dimension.size // 10) if dimension.size < 1000 else 100
    size = (
        150 if dimension.prepare is growth.pending_lost else size
    )  # its first turn has two slices
    size = dimension.size // 10 if dimension.prepare is growth.message_size else size
    small, large = (meters.measure(dimension, n, Lines()) for n in (size, 10 * size))
    assert 0 < large.total <= dimension.bound * small.total
    if dimension.prepare in SLICED:
        assert large.longest < large.total / 2
