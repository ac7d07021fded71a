"""The two answers that are not one JSON value: a state export and a trace."""

from collections.abc import Iterator

import msgspec
import trio

from proxy.daemon.api.calls import Answer, Call, Pieces, first
from proxy.daemon.api.problems import Problem
from proxy.daemon.control.slices import slices
from proxy.daemon.handler import Item, Items, Reply
from proxy.daemon.store.archive import Framing
from proxy.wire import describe, dictionary
from proxy.wire.dictionary import Definition, Dictionary


async def export(call: Call) -> Answer:
    reply = call.reply("export")
    [header] = await first(reply)
    return Answer(_archive(header, reply))


async def _archive(header: Item, reply: Reply) -> Pieces:
    framing = Framing(header["identity"], header["format"])
    yield framing.start
    async for items in reply:
        yield b"".join(framing.framed(item["batch"]) for item in items)
    yield framing.end()


async def trace(call: Call, count: int | None = None, **sought: str) -> Answer:
    if not sought:
        raise Problem(
            400, "give imsi, msisdn, session, group, peer or result; peer=* is everything"
        )
    reply = call.reply("trace", **sought)
    [head] = await first(reply)
    avps = [Definition(key, name, kind, dict(values)) for key, name, kind, values in head["avps"]]
    names = await trio.to_thread.run_sync(lambda: dictionary.standard().extended(avps))  # slow
    return Answer(_messages(reply, names, count))


async def _messages(reply: Reply, names: Dictionary, count: int | None) -> Pieces:
    taken = 0

    def lines(items: Items) -> Iterator[bytes]:
        nonlocal taken
        for item in items:
            if taken == count:
                return
            if "dropped" not in item:
                taken += 1
                where = {key: item[key] for key in ("time", "direction", "peer")}
                item = where | describe.describe(bytes.fromhex(item["data"]), names)
            yield msgspec.json.encode(item) + b"\n"

    async for items in reply:
        for decoded in slices(lines(items)):
            yield b"".join(decoded)
            await trio.lowlevel.checkpoint()
        if taken == count:
            return
