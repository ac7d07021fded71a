"""What goes on in the demo after its story, for trying the manual's commands on.

The story's sessions stay as they are, so that the manual can name and count them.
"""

import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Final

import trio

from proxy.sim import gx, traffic
from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Pcrf

REGULAR: Final = traffic.subscriber(42)
"""Is always attached, and sends an update twice a second."""
STRANGER: Final = gx.subscriber(9_999_999_999, b"internet")
"""Is rejected by every PCRF, and keeps trying."""

_DEVICES: Final = range(2_000_000, 2_001_000)  # beyond the story's subscribers
_DEVICES_ATTACHED: Final = 20
_DEVICE_GROUP: Final = b"proxy.example.net;apn-iot"


class Playground:
    """IoT devices attach for two seconds each, so a PCRF that has only those soon drains."""

    def __init__(self, pcef: Pcef, pcrfs: Sequence[Pcrf]) -> None:
        self._pcef = pcef
        self._pcrfs = pcrfs
        self._devices = (gx.subscriber(index, b"iot") for index in itertools.cycle(_DEVICES))
        self._attached: deque[bytes] = deque()
        self._bitrates = itertools.cycle(traffic.BITRATES)
        self._regular = pcef.session_of(REGULAR.imsi)
        for pcrf in pcrfs:
            pcrf.strangers.add(STRANGER.imsi)

    async def settle_in(self) -> None:
        """Call this before a second PCRF connects, which could be given the regular for good."""
        await self._move()
        await self._pcef.open(STRANGER)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Until cancelled. It has started once all the devices are there."""
        for _ in range(_DEVICES_ATTACHED):
            await self._replace_device()
        task_status.started()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_every, traffic.TICK, self._replace_device)
            nursery.start_soon(_every, 0.5, self._move)
            nursery.start_soon(_every, 30.0, lambda: self._pcef.open(STRANGER))
            nursery.start_soon(_every, 30.0, self._command)

    async def _replace_device(self) -> None:
        if session_id := await self._pcef.open(next(self._devices)):
            self._attached.append(session_id)
        if len(self._attached) > _DEVICES_ATTACHED:
            await self._pcef.close(self._attached.popleft())

    async def _move(self) -> None:
        if self._regular and self._regular in self._pcef.sessions:
            await self._pcef.update(self._regular)
        else:
            self._regular = await self._pcef.open(REGULAR)

    async def _command(self) -> None:
        bitrate = next(self._bitrates)
        for pcrf in self._pcrfs:
            if pcrf.is_open:
                await pcrf.set_bitrate([_DEVICE_GROUP], bitrate)


async def _every(seconds: float, act: Callable[[], Awaitable[object]]) -> None:
    while True:
        await trio.sleep(seconds)
        await act()
