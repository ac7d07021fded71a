"""The core on virtual time, with scripted peers and a store in memory."""

import msgspec
from msgspec import msgpack

from proxy.config import policy_file
from proxy.config.schema import Client, Config, Server
from proxy.core.entrance import Core
from proxy.core.sessions.record import Batch, with_grant
from proxy.wire import codes as c
from tests.support.messages import REALM, Host, avp, split

PROXY = "proxy.example.net"
PGW, PGW2 = "pgw1.example.net", "pgw2.example.net"
PCRF, PCRF2 = "pcrf1.example.net", "pcrf2.example.net"
BY_APN = '[[group]]\nname = "{Called-Station-Id}"'
INTERNET = f"{PROXY};internet"
WALL = 1_800_000_000.0


class Wire(Host):
    """A peer's end of one link. It answers watchdogs and DPRs by itself, unless it is `mute`."""

    def __init__(self, rig, identity, link, realm=REALM):
        super().__init__(identity, realm)
        self.rig, self.link = rig, link
        self.inbox = []
        self.mute = False
        self.reads = True
        self.buffer = bytearray()
        link.remote_address, link.local_addresses = "127.0.0.1", ("127.0.0.1",)
        rig.wires[link] = self

    @property
    def closed(self):
        return self.link.closed

    def send(self, *messages):
        """All in one chunk. Returns the first."""
        self.rig.core.receive(self.link, b"".join(map(bytes, messages)))
        self.rig.settle()
        return messages[0] if messages else None

    def take(self):
        taken, self.inbox = self.inbox, []
        return taken

    def one(self):
        taken = self.take()
        assert len(taken) == 1, taken
        return taken[0]

    def ask(self, request):
        """For a request that the proxy answers by itself."""
        self.send(request)
        return self.one()

    def answer_all(self, result=c.SUCCESS, *avps):
        """Answer requests until no more come. Returns them."""
        seen = []
        while requests := [m for m in self.inbox if m.is_request]:
            self.inbox = [m for m in self.inbox if not m.is_request]
            seen += requests
            self.send(*[self.answer(request, result, *avps) for request in requests])
        return seen

    def drop(self):
        self.rig.core.peers.disconnected(self.link, "dropped by the test")
        self.rig.settle()


class Rig:
    """Keyword arguments are keys of the configuration.

    Unless it is `new`, its servers have been connected before, so that a client may come first.
    `settle` stands for timeouts.settle, and is off so that a test can go on at the same instant.
    """

    serves = ()  # further applications
    store_fails = False
    takes_abridged = True  # as a state folder does

    def __init__(self, policy=BY_APN, new=False, settle=0.0, **settings):
        defaults = {
            "identity": PROXY,
            "realm": REALM,
            "client": (Client(identity="pgw*.example.net"),),
            "server": (Server(identity=PCRF, realm=REALM), Server(identity=PCRF2, realm=REALM)),
        }
        self._settle = settle
        self._configure(Config(**defaults | settings))
        self._read(policy)
        self.now = 1000.0
        self.stored_sessions, self.stored_entries = {}, {}
        for server in () if new else self.config.server:
            known = [(number, 0, False) for number in (c.GX, c.GY, c.NASREQ, *self.serves)]
            self.stored_entries[b"serves:" + server.identity.encode()] = msgpack.encode([known])
        self.log, self.rejected_usage = [], []
        self.restart()

    def restart(self):
        """As after kill -9: a new core that has only what was committed, and no link."""
        self.wires, self._unsaved = {}, []
        self.core = Core(self.config, self.policy, self.now, WALL + self.now, int(self.now))
        batch = Batch()
        batch.entries = dict(self.stored_entries)
        batch.sessions = list(self.stored_sessions.values())
        self.core.loader.load(batch)
        self.core.finish_loading()
        self.table = self.core.tracker.table
        self.table.abridges = self.takes_abridged and self.core.cluster is None
        self.settle()

    def reload(self, policy=None, **settings):
        self._configure(msgspec.structs.replace(self.config, **settings))
        if policy is not None:
            self._read(policy)
        self.core.configure(self.config, self.policy)
        self.settle()

    def accept(self, identity, realm=REALM):
        """A connection that has come in, and has said nothing yet."""
        return Wire(self, identity, self.core.peers.accept(), realm)

    def dialled(self, identity):
        """The connection that the proxy is making to this peer, with its CER in the inbox."""
        self.advance(0)
        dials = self.core.peers.dials
        [dial] = [d for d in dials if d[1].identity == identity and not d[0].closed]
        dials.remove(dial)
        wire = Wire(self, identity, dial[0])
        self.core.peers.connected(wire.link)
        self.settle()
        return wire

    def connect(self, identity, realm=REALM, **capabilities):
        wire = self.accept(identity, realm)
        cea = wire.ask(wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(**capabilities)))
        assert cea.result == c.SUCCESS, cea.error
        return wire

    def advance(self, seconds, step=0.1):
        end = self.now + seconds
        while True:
            self.now = min(self.now + step, end)
            self.core.set_time(self.now)
            self.core.tick()
            self.settle()
            if self.now >= end:
                return

    def settle(self):
        """Do as the shell does, until the core has nothing left to do at this moment."""
        for _ in range(100_000):
            more = self.core.work()
            more |= self._commit()
            replies = []
            for link, data in self.core.take_output():
                replies += self._deliver(link, data)
            for wire, reply in replies:
                self.core.receive(wire.link, bytes(reply))
            if not more and not replies:
                return
        raise AssertionError("the core never comes to rest")

    def open(self, client, server, session, *avps, apn="internet", application=c.GX, assign=()):
        """Open a session at a server that accepts every offer. Returns the client's answer."""
        avps = (avp(c.CALLED_STATION_ID, apn), *avps)
        where = {"application": application, "host": server.identity}
        if application in (c.GX, c.GY):
            client.send(client.ccr(session, c.INITIAL_REQUEST, 0, *avps, **where))
        else:
            client.send(client.aar(session, *avps, **where))
        server.send(server.accept(server.one(), *assign))
        return client.one()

    def sessions(self):
        return {s.id.decode() for s in self.table.sessions.values() if s.is_live()}

    def groups(self, session, view="server"):
        membership = self.table.sessions[session.encode()].cohort.membership
        return {group.decode() for group in getattr(membership, view)}

    def events(self, name):
        return [event.fields for event in self.log if event.name == name]

    def _read(self, policy):
        owner = self.config.cluster or self.config.identity
        self.policy = policy_file.parse(policy, owner) if isinstance(policy, str) else policy

    def _configure(self, config):
        timeouts = msgspec.structs.replace(config.timeouts, settle=self._settle)
        self.config = msgspec.structs.replace(config, timeouts=timeouts)

    def _commit(self):
        """Returns whether the core has more to say now."""
        core = self.core
        if batch := core.take_batch():
            self._unsaved.append(batch)
        core.tracker.store_failing = self.store_fails
        while self._unsaved and not self.store_fails:
            self._store(self._unsaved.pop(0))
        more = core.committed(stored=not self.store_fails)
        if core.node.bugs:
            raise core.node.bugs.pop()
        if events := core.node.events:
            self.log += events
            events.clear()
        if rejected := core.tracker.usage.rejected:
            self.rejected_usage += rejected
            rejected.clear()
        return more

    def _store(self, batch):
        for grant, keys in batch.grants.items():
            self.stored_sessions |= {k: with_grant(self.stored_sessions[k], grant) for k in keys}
        for session in batch.ended:
            self.stored_sessions.pop(session, None)
        self.stored_sessions.update({record[0]: record for record in batch.sessions})
        for key, value in batch.entries.items():
            self.stored_entries[key] = value
            if value is None:
                del self.stored_entries[key]

    def _deliver(self, link, data):
        wire = self.wires.get(link)
        if wire is None or not wire.reads:
            return
        link.unsent -= len(data)
        wire.buffer += data
        for message in split(wire.buffer):
            common = message.command in (c.DEVICE_WATCHDOG, c.DISCONNECT_PEER)
            if message.is_request and common and not wire.mute:
                yield wire, wire.answer(message)
            else:
                wire.inbox.append(message)
