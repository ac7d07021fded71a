"""What lies between the nodes: real proxies on real sockets, or the core on virtual time."""

import contextlib
import itertools
import json
import select
import socket
import struct
import time

from proxy.config.schema import Server, Timeouts
from proxy.core.sessions import states
from proxy.daemon.control.client import ControlError
from proxy.wire import codes as c
from tests.support.messages import REALM, Msg, split
from tests.support.process import PATIENT, Proxy
from tests.support.rig import PCRF, PCRF2, PROXY, Rig

GRACE = 1.0
REQUEST = 2.0
TIMEOUTS = {"request": REQUEST, "grace": GRACE, "reconnect": 0.05, "reconnect_max": 0.2}
TIMEOUTS |= {key: getattr(Timeouts(), key) for key in PATIENT.keys() - TIMEOUTS}  # as shipped
REDIAL = 0.05

TABLES = '[[client]]\nidentity = "pgw*.example.net"\n'
TABLES += "".join(
    f'[[server]]\nidentity = "{name}"\nrealm = "{REALM}"\non_restart = "end"\n'
    for name in (PCRF, PCRF2)
)


def make_proxy(folder, top="", tables="", identity=PROXY, **timeouts):
    """A proxy for the chaos run, not yet started. `top` could be 'state = "redis://..."'."""
    timers = "".join(f"{key} = {value}\n" for key, value in (TIMEOUTS | timeouts).items())
    return Proxy(folder, f"[timeouts]\n{timers}{TABLES}{tables}", top, identity=identity)


class _Link:
    def __init__(self, sock, cer):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # reset
        sock.setblocking(False)
        self.sock, self.unsent, self.unread = sock, bytearray(bytes(cer)), bytearray()


class Processes(contextlib.ExitStack):
    """Starts the proxies, and kills them at the end. Nodes try `addresses` in turn."""

    def __init__(self, proxies, addresses=None):
        super().__init__()
        self.proxies = proxies
        self._addresses = itertools.cycle(addresses or [("127.0.0.1", p.port) for p in proxies])
        self._links = {}
        self._redial_at = {}
        for proxy in proxies:
            proxy.start(wait=False)
            self.push(proxy)
        self.callback(lambda: [link.sock.close() for link in self._links.values()])

    @property
    def now(self):
        return time.monotonic()

    def step(self, nodes):
        for proxy in self.proxies:
            assert proxy.process.poll() is None, f"the proxy has died:\n{proxy.log.read_text()}"
        nodes = [node for node in nodes if node.frozen_until <= self.now]
        for node in nodes:
            if node not in self._links and self.now >= self._redial_at.get(node, 0):
                self._dial(node)
        links = {node: self._links[node] for node in nodes if node in self._links}
        readable = select.select([link.sock for link in links.values()], [], [], 0.005)[0]
        for node, link in links.items():
            try:
                if link.sock in readable:
                    self._read(node, link)
                link.unsent += b"".join(map(bytes, node.outbox))
                node.outbox.clear()
                if link.unsent:
                    del link.unsent[: link.sock.send(link.unsent)]
            except BlockingIOError:
                pass
            except ConnectionError:
                self.cut(node)

    def cut(self, node):
        """Whatever is on its way, in either direction, is lost."""
        if link := self._links.pop(node, None):
            link.sock.close()
            node.link_down()
        self._redial_at[node] = self.now + REDIAL

    def kill(self, random):
        """kill -9 a proxy that has a link, and start it again as a supervisor would."""
        ports = set()
        for link in self._links.values():
            with contextlib.suppress(OSError):
                ports.add(link.sock.getpeername()[1])
        proxy = random.choice([p for p in self.proxies if p.port in ports] or self.proxies)
        proxy.kill()
        proxy.start(wait=False)

    def sessions(self):
        """{id: (state, server, its groups there)}, or None while no proxy serves."""
        views = []
        for proxy in self.proxies:
            with contextlib.suppress(ControlError):
                views.append(proxy.call("sessions"))
        rows = [row for view in views for row in view]
        found = {r["id"]: (r["state"], r["server"], set(r["groups"]["server"])) for r in rows}
        return found if views else None

    def usage_log(self):
        logs = [log for p in self.proxies for log in p.folder.rglob("rejected-usage.jsonl")]
        lines = [line for log in logs for line in log.read_text().split("\n")[:-1]]
        return [Msg.decode(bytes.fromhex(json.loads(line)["message"])) for line in lines]

    def _dial(self, node):
        self._redial_at[node] = self.now + REDIAL
        with contextlib.suppress(ConnectionError):
            self._links[node] = _Link(socket.create_connection(self._address_for(node)), node.cer())

    def _address_for(self, node):
        return next(self._addresses)

    def _read(self, node, link):
        chunk = link.sock.recv(1 << 14)
        if not chunk:
            raise ConnectionError
        link.unread += chunk
        for message in split(link.unread):
            if message.command != c.CAPABILITIES_EXCHANGE:
                node.receive(message)
            elif message.result == c.SUCCESS:
                node.link_up()
            else:
                raise ConnectionError


class Simulated:
    """The core alone, behind links with random delays. It runs many more rounds in a second."""

    def __init__(self, random):
        servers = [Server(identity=name, realm=REALM, on_restart="end") for name in (PCRF, PCRF2)]
        self.rig = Rig(server=tuple(servers), timeouts=Timeouts(**TIMEOUTS))
        self._random = random
        self._wires = {}
        self._redial_at = {}

    @property
    def now(self):
        return self.rig.now

    def step(self, nodes):
        self.rig.advance(0.02)
        for node in nodes:
            if node.frozen_until > self.now:
                continue
            if node not in self._wires and self.now >= self._redial_at.get(node, 0):
                wire = self._wires[node] = self.rig.accept(node.identity)
                wire.send(node.cer())
                assert wire.inbox.pop(0).result == c.SUCCESS
                node.link_up()
            wire = self._wires.get(node)
            for _ in range(self._random.choice((0, 3, 30, 300))):
                if node in self._wires and wire.inbox:
                    node.receive(wire.inbox.pop(0))
            if node in self._wires and node.outbox:
                count = self._random.choice((0, 3, 30, 300))
                wire.send(*node.outbox[:count])
                del node.outbox[:count]

    def cut(self, node):
        if wire := self._wires.pop(node, None):
            if wire.link in self.rig.wires:
                wire.drop()
            node.link_down()
        self._redial_at[node] = self.now + self._random.uniform(0.02, 0.4)

    def kill(self, random):
        self.rig.restart()
        for node in list(self._wires):
            self.cut(node)

    def sessions(self):
        return {
            key.decode("latin-1"): (
                states.shown(session.state),
                session.server.host.decode(),
                {group.decode() for group in session.cohort.membership.server},
            )
            for key, session in self.rig.table.sessions.items()
        }

    def usage_log(self):
        return [Msg.decode(report.message) for report in self.rig.rejected_usage]
