"""Links that open while the sessions are still being loaded."""

import contextlib

import pytest

from proxy.wire import codes as c
from tests.daemon.net.test_drain import assert_leaves_in_good_order, populated
from tests.support.faults import UPDATE, S
from tests.support.process import Proxy, until
from tests.support.rig import PCRF, PGW

# One session counts as many, and the load does not end until the file `go` is there.
_SLOW_START = """
import pathlib, sys, trio
from proxy.cli.main import main
from proxy.daemon import supervisor
from proxy.daemon.store.folder import FolderStore

whole, go = FolderStore.load, pathlib.Path(sys.argv[-1]).with_name("go")

async def load(store, loaded):
    async for batch in whole(store, loaded):
        yield batch
    while not go.exists():
        await trio.sleep(0.01)

FolderStore.load, supervisor._MANY = load, 1
main()
"""


class SlowToStart(Proxy):
    def _spawn(self, _flag, _module, *arguments, **popen):
        return super()._spawn("-c", _SLOW_START, *arguments, **popen)


@pytest.fixture
def loading(tmp_path):
    """A proxy with one stored session, whose gateway has sent an update."""
    with Proxy(tmp_path) as first:
        populated(first)
    proxy = SlowToStart(tmp_path).start(wait=False)
    with contextlib.ExitStack() as stack:
        stack.push(proxy)
        until(lambda: "listening while sessions load" in proxy.log.read_text(), "the ports")
        pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
        pgw.send(pgw.ccr(S, UPDATE, 1))
        assert pgw.ask(pgw.common(c.DEVICE_WATCHDOG)).result == c.SUCCESS  # so both have been read
        yield proxy, pgw, pcrf


def test_a_request_waits_until_the_sessions_are_loaded(loading):
    proxy, pgw, pcrf = loading
    assert pcrf.poll() == [] and proxy.get("/readyz")[0] == 503
    (proxy.folder / "go").touch()
    pcrf.send(pcrf.accept(pcrf.one()))
    assert pgw.one().result == c.SUCCESS


def test_a_stop_meanwhile_sends_dprs_and_keeps_the_sessions(loading):
    proxy, pgw, pcrf = loading
    proxy.process.terminate()
    assert_leaves_in_good_order(proxy, pgw, pcrf)
    with Proxy(proxy.folder) as again:
        assert [row["id"] for row in again.call("sessions")] == [S]
