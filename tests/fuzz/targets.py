"""Each target takes any bytes, and raises if the proxy gets them wrong."""

import contextlib
import functools
import itertools
import json
from collections import Counter

import msgspec

from proxy.config import policy_file
from proxy.core.apps.base import used_units
from proxy.core.sessions import State
from proxy.core.sessions.record import SessionRecord
from proxy.core.sessions.states import shown
from proxy.policy.policy import Context
from proxy.wire import answers, group_avps
from proxy.wire import codes as c
from proxy.wire.avp import Refusal
from proxy.wire.describe import describe, render
from proxy.wire.framing import Framer
from proxy.wire.message import Message
from tests.fuzz import script, seeds
from tests.support.faults import connect
from tests.support.messages import Msg, parse
from tests.support.rig import PGW, PROXY

POLICY = policy_file.parse(seeds.POLICY, PROXY)
TRACKED = c.GX, c.GY, c.NASREQ


def wire(data):
    framing(data)
    json.dumps(describe(data))
    assert all(line.isprintable() for line in render(data).split("\n"))
    data = script.framed(data)
    message = Message(data)
    scanning(message, data)
    used_units(message)
    with contextlib.suppress(Refusal):
        said = group_avps.decode(message.only(group_avps.KEYS))
        assert group_avps.decode(group_avps.encode(said)) == said
    if message.fault is None:
        facts = POLICY.update(*POLICY.facts(message), message)
        for group in POLICY.groups(
            Context(b"pgw", b"example.net", c.GX), message.session_id, *facts
        ):
            assert group_avps.decode(group_avps.info(17, group)).assigned == (group,)


def framing(data):
    """However a stream is cut up, it gives the same messages."""
    stream, size = data * 2, 1 + sum(data[-2:]) % 40
    whole, pieces = Framer(4096), Framer(4096)
    frames = whole.feed(stream)
    chunks = [stream[at : at + size] for at in range(0, len(stream), size)]
    assert frames == [frame for chunk in chunks for frame in pieces.feed(chunk)]
    assert whole.broken == pieces.broken and stream.startswith(b"".join(frames))
    for frame in frames:
        Message(frame)


def scanning(message, data):
    """The tests' own codec must agree on what is sound, and on where each AVP is."""
    if message.fault is not None:
        Msg.decode(answers.error(message, b"", message.fault))
        return
    theirs = parse(data[20:])
    assert [key for key, _ in message.avps()] == [each.key for each in theirs]
    assert message.without(frozenset()) == message.body
    assert message.session_id in [b"", *(a.data for a in theirs if a.key == c.SESSION_ID)]


@functools.cache
def _world():
    rig = seeds.world()
    return rig, dict(rig.stored_sessions), dict(rig.stored_entries), rig.now


class Conversation:
    """The core with four open peers and live sessions. What it sends must always decode."""

    def __init__(self):
        self.rig, sessions, entries, self.rig.now = _world()
        self.rig.stored_sessions, self.rig.stored_entries = dict(sessions), dict(entries)
        self.rig.log, self.rig.rejected_usage = [], []
        self.unaware = True  # the plain client, until the agent speaks of groups in its name
        self.states = [1] * len(script.PEERS)
        self.ids = itertools.count(1 << 30)
        self.crash()

    def crash(self):
        self.rig.restart()
        self.wires = [self.connect(peer) for peer in script.PEERS]

    def connect(self, peer):
        wire = connect(self.rig, seeds.IDENTITIES[peer], origin_state=self.states[peer])
        wire.asked = Counter()
        return wire

    def play(self, action, peer, data):
        wire = self.wires[peer]
        if wire.closed:
            wire = self.wires[peer] = self.connect(peer)
        if action == script.SEND:
            data, hop_by_hop = script.framed(data), next(self.ids)
            self.unaware &= peer != script.AGENT or PGW.encode() not in data.lower()
            if data[4] & c.REQUEST:
                wire.asked[hop_by_hop] = 1
            wire.send(data[:12] + hop_by_hop.to_bytes(4) + data[16:])
        elif action in (script.ANSWER, script.ANSWER_ALL):
            for _ in range(1 if action == script.ANSWER else 12):
                self.answer(wire, data[20:])
        elif action == script.WAIT:
            self.rig.advance(0.2 + 0.4 * peer, step=0.4)
        elif action in (script.CUT, script.RESTART):
            self.states[peer] += action == script.RESTART
            wire.drop()
        elif action == script.CRASH:
            self.crash()
        else:
            stranger = self.rig.accept("stranger")
            stranger.send(data)
            stranger.drop()

    def answer(self, wire, avps):
        """The oldest request gets these AVPs, after those that a sound answer would echo."""
        request = next((message for message in wire.inbox if message.is_request), None)
        if request is not None:
            self.check(wire)
            wire.inbox.remove(request)
            echo = bytes(wire.accept(request).without(c.RESULT_CODE))
            wire.send(script.framed(echo + avps))

    def check(self, wire):
        if wire is self.wires[script.CLIENT] and self.unaware:
            assert not [m for m in wire.inbox if m.group_avps and m.application in TRACKED]

    def finish(self):
        """With the peers silent from here on, each request must still get exactly one answer."""
        for _ in range(60):
            waiting = [wire for wire in self.wires if not wire.closed]
            got = [Counter(m.hop_by_hop for m in w.inbox if not m.is_request) for w in waiting]
            if got == [wire.asked for wire in waiting] and not self.rig.core.operations.running:
                break
            self.rig.advance(1.1, step=1.1)
        self.rig.advance(3.3, step=1.1)
        for wire in self.wires:
            self.check(wire)
            got = Counter(m.hop_by_hop for m in wire.inbox if not m.is_request)
            assert got <= wire.asked if wire.closed else got == wire.asked, (got, wire.asked)
        table = self.rig.table
        states = Counter(session.state for session in table.sessions.values())
        assert states == Counter({state: table.count([state]) for state in State})
        stored = msgspec.msgpack.encode(list(self.rig.stored_sessions.values()))
        msgspec.msgpack.decode(stored, type=list[SessionRecord])
        live = self.durable()
        self.rig.restart()
        assert self.durable() == live

    def durable(self):
        """What a crash must not change."""
        sessions = self.rig.table.sessions.items()
        return {
            key: (shown(s.state), s.membership.server) for key, s in sessions if not s.is_pending()
        }


def core(data):
    conversation = Conversation()
    for step in script.decode(data):
        conversation.play(*step)
    conversation.finish()


TARGETS = {"wire": wire, "core": core}
