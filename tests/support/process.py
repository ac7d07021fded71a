"""`dgproxy run` as a real process, and scripted peers on real sockets."""

import contextlib
import os
import re
import select
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request

from proxy.daemon.control.client import ControlError, call
from proxy.wire import codes as c
from tests.support.messages import REALM, Host, split
from tests.support.rig import BY_APN, PCRF, PROXY

PATIENCE = 120.0  # only a test that fails waits this long
# The proxy's own timers outlast it, so that none fires on a slow machine unless a test sets it.
PATIENT = dict.fromkeys(("request", "watchdog", "handshake", "group", "hold"), "10m")

PEERS = f"""
[[client]]
identity = "pgw*.example.net"

[[server]]
identity = "{PCRF}"
realm = "{REALM}"
applications = ["gx", "gy", "nasreq"]
"""

_ports = iter(range(10_000_000))


def free_port():
    """Below the range that the kernel gives to outgoing connections, and apart from other runs'."""
    while True:
        port = 10_000 + (os.getpid() * 211 + next(_ports)) % 20_000
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port


def until(condition, what="the condition", timeout=PATIENCE):
    """Wait until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def patient(tables):
    """With PATIENT's value for each of its keys that the table [timeouts] lacks."""
    before, _, after = tables.partition("[timeouts]\n")
    given = re.findall(r"^ *(\w+) =", re.split(r"(?m)^ *\[", after)[0], re.M)
    added = "".join(f'{key} = "{value}"\n' for key, value in PATIENT.items() if key not in given)
    return f"{before}\n[timeouts]\n{added}{after}"


class Proxy:
    """`top` is more top-level keys, and `tables` is all tables but the first listener."""

    def __init__(self, folder, tables=PEERS, top="", policy=BY_APN, identity=PROXY):
        self.folder, self.identity = folder, identity
        self.config, self.log = folder / "dgproxy.toml", folder / "log"
        self.port, self.metrics_port = free_port(), free_port()
        self.process = None
        folder.mkdir(parents=True, exist_ok=True)
        self.write(tables, top, policy)

    def write(self, tables=PEERS, top="", policy=BY_APN):
        (self.folder / "policy.toml").write_text(policy)
        self.config.write_text(
            f'identity = "{self.identity}"\nrealm = "{REALM}"\npolicy = "policy.toml"\n'
            f'metrics = "127.0.0.1:{self.metrics_port}"\n{top}\n'
            f'[[listen]]\naddress = "127.0.0.1:{self.port}"\n{patient(tables)}'
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *failure):
        self.kill()
        log = self.log.read_text()
        if failure[0] is not None:
            print(log[-20_000:])
        assert "internal error" not in log and "Traceback" not in log, log[-5000:]

    def start(self, wait=True, **popen):
        with self.log.open("ab") as log:
            arguments = "-m", "proxy", "run", "--config", self.config
            self.process = self._spawn(*arguments, stderr=log, **popen)
        if wait:
            try:
                until(self._serves, "the proxy to start")
            except BaseException:
                self.kill()
                raise
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def call(self, command, **arguments):
        return list(call(self.folder / "control.sock", command, **arguments))

    def status(self):
        return self.call("status")[0]

    def cli(self, *arguments, **run):
        command = [sys.executable, "-m", "proxy", *arguments]
        env = os.environ | {"DGPROXY_CONFIG": str(self.config), "COLUMNS": "200"}
        return subprocess.run(
            command, env=env, capture_output=True, text=True, timeout=PATIENCE, **run
        )

    def get(self, path):
        """The HTTP status and text."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(f"http://127.0.0.1:{self.metrics_port}{path}", timeout=PATIENCE)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def connect(self, identity, realm=REALM, **capabilities):
        peer = Socket(identity, socket.create_connection(("127.0.0.1", self.port)), realm)
        cea = peer.ask(peer.common(c.CAPABILITIES_EXCHANGE, *peer.capabilities(**capabilities)))
        assert cea.result == c.SUCCESS, cea.error
        return peer

    def _spawn(self, *arguments, **popen):
        return subprocess.Popen([sys.executable, *arguments], **popen)

    def _serves(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(ControlError):
            return "sessions" in self.status()
        return False


class Socket(Host):
    """A blocking peer. While it waits for a message, it answers watchdogs and DPRs."""

    def __init__(self, identity, sock, realm=REALM):
        super().__init__(identity, realm)
        self.sock = sock
        self.common_requests = []
        self._buffer = bytearray()
        self._inbox = []
        sock.settimeout(PATIENCE)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, *messages):
        self.sock.sendall(b"".join(map(bytes, messages)))
        return messages[0] if messages else None

    def one(self):
        """The next message. Raises ConnectionError once the proxy has closed the link."""
        while not self._inbox:
            self._read()
        return self._inbox.pop(0)

    def many(self, count):
        return [self.one() for _ in range(count)]

    def ask(self, request):
        self.send(request)
        return self.one()

    def poll(self):
        """The messages that have already come."""
        while select.select([self.sock], [], [], 0)[0]:
            self._read()
        taken, self._inbox = self._inbox, []
        return taken

    def close(self):
        self.sock.close()

    def _read(self):
        chunk = self.sock.recv(1 << 16)
        if not chunk:
            raise ConnectionError("the proxy closed the link")
        self._buffer += chunk
        for message in split(self._buffer):
            if message.is_request and message.command in (c.DEVICE_WATCHDOG, c.DISCONNECT_PEER):
                self.common_requests.append(message)
                self.send(self.answer(message))
            else:
                self._inbox.append(message)
