"""The simulated network's subscribers, and what they do when left alone."""

import itertools
import random
from typing import Final

import trio

from proxy.sim import gx
from proxy.sim.node import for_each
from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Pcrf

TICK: Final = 0.1
COMMAND_INTERVAL: Final = 10.0

_APNS: Final = (b"internet",) * 7 + (b"ims",) * 2 + (b"iot",)
BITRATES: Final = (20_000_000, 50_000_000, 100_000_000)
_OPENED_PER_TICK: Final = 50
_SAMPLE: Final = 1000


def subscriber(index: int) -> gx.Subscriber:
    """Of every ten, seven use the APN internet, two ims and one iot. One in seven is on 3G."""
    return gx.subscriber(index, _APNS[index % 10], gx.UTRAN if index % 7 == 6 else gx.EUTRAN)


def tariff(imsi: bytes) -> list[bytes]:
    """The PCRF's own groups: one subscriber in ten pays for gold."""
    return [b"gold"] if imsi.endswith(b"0") else []


async def light(pcef: Pcef, pcrf: Pcrf, population: int) -> None:
    """Until cancelled, subscribers come, move and go, and now and then a group's QoS changes."""
    indexes = itertools.count()

    def pick() -> bytes:
        return random.choice(list(itertools.islice(pcef.sessions, _SAMPLE)))

    async def command() -> None:
        while True:
            await trio.sleep(COMMAND_INTERVAL)
            if pcrf.groups and pcrf.is_open:
                await pcrf.set_bitrate([random.choice(list(pcrf.groups))], random.choice(BITRATES))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(command)
        while True:
            await pcef.wait_open()
            await pcrf.wait_open()
            for act in (pcef.update, pcef.close):
                if pcef.sessions:
                    await act(pick())
            arrivals = min(max(population - len(pcef.sessions), 0), _OPENED_PER_TICK)
            await for_each(map(subscriber, itertools.islice(indexes, arrivals)), pcef.open)
            await trio.sleep(TICK)
