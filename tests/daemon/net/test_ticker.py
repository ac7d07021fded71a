import pytest
import trio

from proxy.daemon.net.ticker import Ticker


async def ticks_in(seconds, times):
    before = len(times)
    await trio.sleep(seconds)
    return len(times) - before


@pytest.mark.parametrize(("busy", "later"), [(False, 40), (True, 500)])
async def test_it_slows_down_unless_something_is_under_way(autojump_clock, nursery, busy, later):
    ticker, times = Ticker(), []

    def tick():
        times.append(trio.current_time())
        ticker.note_event()  # as the shell's does

    nursery.start_soon(ticker.run, tick, lambda: busy)
    await trio.sleep(1.01)
    assert await ticks_in(10, times) == pytest.approx(later, abs=1)
    ticker.note_event()
    assert await ticks_in(0.21, times) >= 10
    nursery.cancel_scope.cancel()
