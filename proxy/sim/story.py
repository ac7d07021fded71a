"""What the demo shows, step by step, and what it checks."""

import functools
import time
from collections.abc import Awaitable, Callable
from typing import Any, Final

import trio
from rich.console import Console
from rich.progress import Progress

from proxy.sim import traffic, views
from proxy.sim.node import for_each
from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Outcome, Pcrf
from proxy.wire import codes

SETTLE_TIMEOUT: Final = 15.0  # with no session ending, before a difference counts

_CAP: Final = 1_000_000
_ROW: Final = "{:<42}{:>10}{:>10}{:>8}  {}"


class Failure(Exception):
    """The three nodes did not do what the demo set out to show."""


class Story:
    """The demo's steps. After each, the three nodes must agree."""

    def __init__(self, pcef: Pcef, pcrf: Pcrf, ask: Callable[..., list[dict[str, Any]]]) -> None:
        """`ask` sends a command to the proxy's control socket. It may block."""
        self.pcef = pcef
        self.pcrf = pcrf
        self._ask_blocking = ask

    async def tell(self, count: int) -> None:
        pcef, pcrf = self.pcef, self.pcrf
        _say("PCEF (no group support) <-> dgproxy <-> PCRF (RFC 9390), over Gx on loopback\n")
        _say(_ROW.format("", "RARs from", "RARs at", "", "").rstrip())
        _say(_ROW.format("", "the PCRF", "the PCEF", "time", "views"))

        async def open_all() -> None:
            await for_each(map(traffic.subscriber, range(count)), pcef.open)
            _expect("sessions opened", len(pcef.sessions), count)

        await self._step(f"Open {count:,} sessions", open_all, lambda: len(pcrf.sessions) / count)
        await self._command("Change the QoS of", "apn-internet", 20_000_000)
        await self._command("Change the QoS of", "apn-ims", 2_000_000, failing=25)
        await self._command("End", "apn-iot", None)
        _say(
            f"\nPCEF, proxy and PCRF hold the same {len(pcrf.sessions):,} sessions, and agree on "
            f"their QoS\nand their {len(pcrf.groups)} groups. The PCEF never saw a group AVP."
        )

    async def tell_of_a_cap(self, count: int) -> None:
        """For a PCRF that knows no groups."""
        pcef, pcrf = self.pcef, self.pcrf
        _say(
            f"\nPCEF <-> dgproxy <-> a PCRF that knows no groups either, with {count:,} sessions\n"
        )
        await for_each(map(traffic.subscriber, range(count)), pcef.open)

        async def change(title: str, command: str, **arguments: object) -> tuple[str, int]:
            seen, started = pcef.received[codes.RE_AUTH], time.monotonic()
            override, *_ = await self._ask(command, **arguments)
            seen, seconds = pcef.received[codes.RE_AUTH] - seen, time.monotonic() - started
            _expect("RARs at the PCEF", seen, override["sessions"])
            capped = sum(session.bitrate == _CAP for session in pcef.sessions.values())
            row = title, pcrf.sent[codes.RE_AUTH], f"{seen:,}", f"{seconds:.2f} s"
            _say(_ROW.format(*row, f"{capped:,} capped"))
            return override["id"], seen - capped

        cap = {"group": "apn-internet", "max_down": f"{_CAP}bps"}
        name, missed = await change("Cap apn-internet at 1 Mbps", "add_override", **cap)
        _expect("members that are not capped", missed, 0)
        await change("Remove the cap", "remove_override", id=name)
        _expect("differences", await self._settle(), [])
        _expect("requests at the PCRF", pcrf.received[codes.CREDIT_CONTROL], count)
        _say("\nEach session has the PCRF's own rate again, and the PCRF heard nothing of it.")

    async def _command(self, verb: str, name: str, bitrate: int | None, failing: int = 0) -> None:
        """A group RAR that sets this bitrate, or without one ends the sessions."""
        pcef, pcrf = self.pcef, self.pcrf
        groups = [f"proxy.example.net;{name}".encode()]
        members = pcrf.members(groups)
        failing = min(failing, len(members) // 2)
        pcef.refuse_once = set(sorted(members)[:failing])
        rars, ccrs = pcef.received[codes.RE_AUTH], pcef.sent[codes.CREDIT_CONTROL]
        heard = pcrf.received[codes.CREDIT_CONTROL]

        async def send() -> None:
            outcome = await (pcrf.set_bitrate(groups, bitrate) if bitrate else pcrf.release(groups))
            result = codes.LIMITED_SUCCESS if failing else codes.SUCCESS
            _expect("group answer", outcome, Outcome(len(members), result, failing))

        def progress() -> float:
            return (pcef.received[codes.RE_AUTH] - rars) / max(len(members), 1)

        await self._step(f"{verb} {name} ({len(members):,})", send, progress)
        _expect("RARs at the PCEF", pcef.received[codes.RE_AUTH] - rars, len(members) + failing)
        if failing:
            _say(f"  {failing} failed: the answer named them, and the PCRF retried each")
        if bitrate is None:
            _expect("sessions left in the group", len(members & pcrf.sessions.keys()), 0)
            ccrs = pcef.sent[codes.CREDIT_CONTROL] - ccrs
            heard = pcrf.received[codes.CREDIT_CONTROL] - heard
            _say(f"  {ccrs:,} CCR-T from the PCEF reached the PCRF as {heard:,}")

    async def _step(
        self, title: str, act: Callable[[], Awaitable[None]], progress: Callable[[], float]
    ) -> None:
        sent, seen = self.pcrf.sent[codes.RE_AUTH], self.pcef.received[codes.RE_AUTH]
        console = Console()
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task(title, total=1)

            async def show() -> None:
                while True:
                    bar.update(task, completed=progress())
                    await trio.sleep(0.1)

            async with trio.open_nursery() as nursery:
                nursery.start_soon(show)
                started = time.monotonic()
                await act()
                seconds = time.monotonic() - started
                differences = await self._settle()
                nursery.cancel_scope.cancel()
        sent = self.pcrf.sent[codes.RE_AUTH] - sent
        seen = self.pcef.received[codes.RE_AUTH] - seen
        verdict = "DIFFER" if differences else "agree"
        _say(_ROW.format(title, f"{sent:,}", f"{seen:,}", f"{seconds:.2f} s", verdict))
        if differences:
            raise Failure("\n  ".join(["the three views differ", *differences]))

    async def _settle(self) -> list[str]:
        """The differences that remain once traffic is quiet."""
        left = -1
        while True:
            if left != (left := len(self.pcef.sessions) + len(self.pcrf.sessions)):
                deadline = trio.current_time() + SETTLE_TIMEOUT
            overdue = trio.current_time() > deadline
            [status] = await self._ask("status")
            busy = status["pending"] or status["ending"]
            if overdue or not (busy or any(each.ending for each in self.pcef.sessions.values())):
                held = {
                    session["id"].encode(): [
                        group.encode() for group in session["groups"]["server"]
                    ]
                    for session in await self._ask("sessions")
                }
                differences = views.differences(self.pcef, held, self.pcrf)
                if busy:
                    differences.append(
                        f"the proxy has {status['pending']:,} requests pending "
                        f"and {status['ending']:,} sessions ending"
                    )
                if overdue or not differences:
                    return differences
            await trio.sleep(0.05)

    async def _ask(self, command: str, **arguments: object) -> list[dict[str, Any]]:
        ask = functools.partial(self._ask_blocking, command, **arguments)
        return await trio.to_thread.run_sync(ask)


def _say(text: str) -> None:
    print(text, flush=True)


def _expect(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Failure(f"{what}: expected {expected}, found {found}")
