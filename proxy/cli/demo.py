"""dgproxy demo: the real proxy, as a child process, between a simulated PCEF and PCRF."""

import contextlib
import http.client
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Final, NoReturn

import click
import trio

from proxy.cli.common import fail
from proxy.config import values
from proxy.config.schema import Address
from proxy.daemon.control import client
from proxy.daemon.handler import ControlError
from proxy.sim import traffic
from proxy.sim.node import Node
from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Pcrf
from proxy.sim.playground import REGULAR, STRANGER, Playground
from proxy.sim.story import Failure, Story

LOOPBACK: Final = "127.0.0.1"
START_TIMEOUT: Final = 30.0
STOP_TIMEOUT: Final = 15.0
_CAPPED_SESSIONS: Final = 1000

_CONFIG: Final = """\
identity = "proxy.example.net"
realm = "example.net"
policy = "policy.toml"
metrics = "{metrics}"

[[listen]]
address = "{listen}"

[[client]]
identity = "pcef.example.net"

[[server]]
identity = "pcrf.example.net"
realm = "example.net"
connect = "{server}"
"""
_SECOND_SERVER: Final = """
[[server]]
identity = "pcrf2.example.net"
realm = "example.net"
"""
_POLICY: Final = """\
[[group]]
name = "apn-{apn}"

[[group]]
name = "rat-{rat}"
"""
_HINTS: Final = """
Still running, with a second PCRF and light traffic. Ctrl-C stops it.
In another terminal, try:

  export DGPROXY_CONFIG={config}
  dgproxy status
  dgproxy groups
  dgproxy trace --imsi {regular}
  dgproxy failures --imsi {stranger}
  curl http://{metrics}/metrics"""
_FILES: Final = ("dgproxy.toml", "policy.toml", "dgproxy.log", "state")

Task = Callable[[], Awaitable[object]]


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


def _reachable(address: Address) -> Address:
    return address._replace(host={"0.0.0.0": LOOPBACK, "::": "::1"}.get(address.host, address.host))


def _is_ready(metrics: Address) -> bool:
    host, port = _reachable(metrics)
    try:
        with contextlib.closing(http.client.HTTPConnection(host, port, timeout=1)) as connection:
            connection.request("GET", "/readyz")
            return connection.getresponse().status == http.HTTPStatus.OK
    except (OSError, http.client.HTTPException):
        return False


def _fail_with_log(problem: str, log: Path) -> NoReturn:
    lines = log.read_text(errors="replace").splitlines()[-20:]
    raise Failure("\n  ".join([f"{problem}. Its log ends:", *lines]))


async def _with_own_proxy(
    folder: Path,
    count: int,
    port: int | None = None,
    metrics: Address | None = None,
    stay: bool = False,
    stopped: Task = trio.sleep_forever,
    groups: bool = True,
) -> bool:
    """False if a signal cut the story short. Without `groups`, the PCRF knows of none."""
    pcef, pcrf = Pcef(), Pcrf(assign=traffic.tariff, knows_groups=groups)
    try:
        listeners = await trio.open_tcp_listeners(port + 1 if port else 0, host=LOOPBACK)
    except OSError as error:
        raise Failure(f"the PCRF cannot listen on the next port: {error}") from None
    server = Address(*listeners[0].socket.getsockname())
    listen = Address(LOOPBACK, port or _free_port())
    while metrics is None or metrics == listen:
        metrics = Address(LOOPBACK, _free_port())
    config, log = folder / "dgproxy.toml", folder / "dgproxy.log"
    control = folder / "control.sock"
    settings = _CONFIG.format(metrics=metrics, listen=listen, server=server)
    config.write_text(settings + _SECOND_SERVER if stay else settings)
    (folder / "policy.toml").write_text(_POLICY)
    with log.open("wb") as output:
        command = [sys.executable, "-m", "proxy", "run", "--config", str(config)]
        process = await trio.lowlevel.open_process(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )

    hints = _HINTS.format(
        config=shlex.quote(str(config)),
        metrics=_reachable(metrics),
        regular=REGULAR.imsi.decode(),
        stranger=STRANGER.imsi.decode(),
    )
    told = False

    async def play() -> None:
        nonlocal told
        with trio.move_on_after(START_TIMEOUT) as starting:
            await pcrf.wait_open()
            while not await trio.to_thread.run_sync(_is_ready, metrics):  # noqa: ASYNC110 - polls
                await trio.sleep(0.05)
            simulators.start_soon(pcef.dial, *listen)
            await pcef.wait_open()
        if starting.cancelled_caught:
            _fail_with_log(f"the proxy was not ready within {START_TIMEOUT:.0f} s", log)
        story = Story(pcef, pcrf, lambda *name, **given: list(client.call(control, *name, **given)))
        if groups:
            await story.tell(count)
            with _workspace(None) as other:
                await _with_own_proxy(other, min(count, _CAPPED_SESSIONS), groups=False)
        else:
            await story.tell_of_a_cap(count)
        told = True
        if stay:
            await linger()

    async def linger() -> None:
        second = Pcrf(b"pcrf2.example.net")
        playground = Playground(pcef, [pcrf, second])
        await playground.settle_in()
        simulators.start_soon(second.dial, *listen)
        async with trio.open_nursery() as nursery:
            with trio.move_on_after(START_TIMEOUT) as starting:
                await second.wait_open()
                await nursery.start(playground.run)
            if starting.cancelled_caught:
                _fail_with_log(f"the second PCRF was not in use within {START_TIMEOUT:.0f} s", log)
            click.echo(hints)

    async def watch() -> None:
        status = await process.wait()
        _fail_with_log(f"the proxy stopped with status {status}", log)

    # The simulators outlive the proxy, to answer its DPR.
    async with trio.open_nursery() as simulators:
        simulators.start_soon(pcrf.accept, listeners)
        simulators.start_soon(pcef.run)
        try:
            await _first_of(play, watch, stopped)
        finally:
            await _stop(process)
        simulators.cancel_scope.cancel()
    return told


async def _with_another_proxy(proxy: Address, count: int, stopped: Task) -> bool:
    pcef, pcrf = Pcef(), Pcrf(assign=traffic.tariff)

    async def report(node: Node) -> None:
        last = ""
        while True:
            await trio.sleep(0.2)
            if last != (last := "connected" if node.is_open else node.trouble):
                click.echo(f"{node.identity.decode()}: {last}")

    click.echo(f"Light traffic through {proxy}, with up to {count:,} sessions. Ctrl-C stops it.")
    await _first_of(
        stopped,
        pcef.run,
        lambda: pcef.dial(*proxy),
        lambda: pcrf.dial(*proxy),
        lambda: report(pcef),
        lambda: report(pcrf),
        lambda: traffic.light(pcef, pcrf, count),
    )
    return True


async def _first_of(*tasks: Task) -> None:
    async def run(task: Task) -> None:
        await task()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for task in tasks:
            nursery.start_soon(run, task)


async def _stop(process: trio.Process) -> None:
    with trio.CancelScope(shield=True):
        process.terminate()
        with trio.move_on_after(STOP_TIMEOUT):
            await process.wait()
        process.kill()
        await process.wait()


async def _until_signal(run: Callable[[Task], Awaitable[bool]]) -> bool:
    """Run `run`, giving it a task that ends at the first signal. Later signals are ignored."""
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGHUP) as signals:
        finished = await run(lambda: anext(signals))
        # Trio would deliver those still queued again, to the default handlers.
        with trio.move_on_after(0.01):
            async for _ in signals:
                pass
        return finished


@contextlib.contextmanager
def _workspace(folder: Path | None) -> Iterator[Path]:
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="dgproxy-demo-") as temporary:
            yield Path(temporary)
        return
    for name in _FILES:
        if (folder / name).exists():
            raise Failure(f"{folder / name} exists, and the demo will not replace it")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder.resolve()
    finally:
        shutil.rmtree(folder / "state", ignore_errors=True)
        for name in _FILES:
            (folder / name).unlink(missing_ok=True)


def _address(context: click.Context, option: click.Parameter, text: str | None) -> Address | None:
    if text is None:
        return None
    try:
        address = values.address(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if not address.port:
        raise click.BadParameter("port 0 cannot be dialled")
    return address


@click.command()
@click.option(
    "--sessions",
    type=click.IntRange(10, 1_000_000),
    default=10_000,
    show_default=True,
    metavar="N",
    help="How many sessions to open, from 10 to 1,000,000.",
)
@click.option(
    "--keep-running", is_flag=True, help="Stay up afterwards, with a second PCRF and light traffic."
)
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Keep the proxy's files here while it runs, not in a temporary folder.",
)
@click.option(
    "--port",
    type=click.IntRange(1, 65534),
    metavar="PORT",
    help="The proxy's Diameter port; the PCRF takes the next. Default: free ones.",
)
@click.option(
    "--metrics",
    callback=_address,
    metavar="HOST:PORT",
    help="Where the proxy serves its metrics. Default: a free port on loopback.",
)
@click.option(
    "--proxy",
    callback=_address,
    metavar="HOST:PORT",
    help="Start no proxy: dial this one as the client pcef.example.net and the server "
    "pcrf.example.net, of realm example.net, and send light traffic until stopped.",
)
def demo(
    sessions: int,
    keep_running: bool,
    folder: Path | None,
    port: int | None,
    metrics: Address | None,
    proxy: Address | None,
) -> None:
    """Show group commands at work, between a simulated PCEF and PCRF.

    Opens Gx sessions through a real proxy, changes a group's QoS with one RAR, shows a partial
    failure and ends a group. It then caps a group and undoes that, with a PCRF that knows no
    groups. Exits with 1 if the three nodes disagree.

    \b
    Example:
      dgproxy demo --sessions 1000 --keep-running
    """
    if proxy and (folder or port or metrics):
        raise click.UsageError("--proxy starts no proxy, so it takes no --dir, --port or --metrics")

    async def run(stopped: Task) -> bool:
        if proxy:
            return await _with_another_proxy(proxy, sessions, stopped)
        with _workspace(folder) as place:
            return await _with_own_proxy(place, sessions, port, metrics, keep_running, stopped)

    try:
        finished = trio.run(_until_signal, run)
    except Exception as error:
        cause = error
        while isinstance(cause, ExceptionGroup):
            cause = cause.exceptions[0]
        if isinstance(cause, Failure | ControlError | OSError):
            fail([str(cause)])
        raise
    if not finished:
        raise click.Abort
