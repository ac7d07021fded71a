"""Redis on loopback: one server, TLS, Sentinel and Cluster. Each is a context with a URL."""

import contextlib
import select
import socket
import subprocess
import threading

from proxy.daemon.net import certificates
from tests.support import needs
from tests.support.process import PATIENCE, free_port, until

PASSWORD = "s3cret/#@ word"


class Server:
    def __init__(self, folder, *lines):
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.process = None
        folder.mkdir(parents=True)
        self._config = folder / "redis.conf"
        self._config.write_text(
            "\n".join([f"port {self.port}", "bind 127.0.0.1", f'dir "{folder}"', *lines, ""])
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *failure):
        self.kill()

    def command(self):
        options = "--save", "", "--repl-diskless-sync-delay", "0"
        return [needs.program("redis-server", "redis-server"), self._config, *options]

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command(), stdout=log, stderr=log)
        try:
            until(self._answers, "Redis to start")
        except AssertionError:
            self.kill()
            raise
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def call(self, *words):
        """With a client of its own, so that a test does not see Redis through the code it tests."""
        parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as sock:
            sock.sendall(b"*%d\r\n" % len(parts))
            sock.sendall(b"".join(b"$%d\r\n%s\r\n" % (len(part), part) for part in parts))
            with sock.makefile("rb") as stream:
                return _reply(stream)

    def vacate(self, identity):
        """As a holder leaves its lease when it stops, so that the next need not wait for one."""
        meta = f"dgproxy:{{{identity.lower()}}}:meta"
        for field in "format", "epoch":
            self.call("HSETNX", meta, field, 1)
        self.call("HDEL", meta, "holder")

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        try:
            return self.call("PING")
        except (OSError, RuntimeError) as error:
            return "NOAUTH" in str(error)


def _reply(stream):
    line = stream.readline()
    kind, rest = line[:1], line[1:-2]
    if kind == b"*":
        return [_reply(stream) for _ in range(int(rest))]
    if kind == b"$":
        return None if rest == b"-1" else stream.read(int(rest) + 2)[:-2]
    if kind in (b"-", b""):
        raise RuntimeError(rest.decode())
    return int(rest) if kind == b":" else rest


class Secured(Server):
    """TLS with certificates both ways, and a password. `settings` are the keys of [redis]."""

    def __init__(self, folder):
        port = free_port()
        super().__init__(
            folder,
            f"tls-port {port}",
            "tls-cert-file localhost.pem",
            "tls-key-file localhost.key",
            "tls-ca-cert-file ca.pem",
            f'requirepass "{PASSWORD}"',
        )
        ca = certificates.authority()
        ca.save(folder / "ca.pem", folder / "ca.key")
        for name in "localhost", "proxy":
            certificates.issue(ca, name).save(folder / f"{name}.pem", folder / f"{name}.key")
        (folder / "password").write_text(PASSWORD + "\n")
        self.url = f"rediss://localhost:{port}/3"
        self.settings = {
            "password_file": folder / "password",
            "ca": folder / "ca.pem",
            "certificate": folder / "proxy.pem",
            "key": folder / "proxy.key",
        }


class _Sentinel(Server):
    def command(self):
        return [needs.program("redis-sentinel", "redis-sentinel"), self._config]


class _Several(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder = folder

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self


class Replicated(_Several):
    """A primary, a replica and a Sentinel. The URL begins with a Sentinel that is down."""

    def _start(self):
        first = self.enter_context(Server(self._folder / "first"))
        second = self.enter_context(
            Server(self._folder / "second", f"replicaof 127.0.0.1 {first.port}")
        )
        self.servers = [first, second]
        until(lambda: b"state=online" in first.call("INFO", "replication"), "the replica")
        self.sentinel = self.enter_context(
            _Sentinel(
                self._folder / "sentinel",
                f"sentinel monitor main 127.0.0.1 {first.port} 1",
                "sentinel down-after-milliseconds main 600000",
            )
        )
        until(lambda: any(b"ok" in r for r in self.sentinel.call("SENTINEL", "REPLICAS", "main")))
        self.url = f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{self.sentinel.port}/main"

    def kill_primary(self):
        """Only now does the Sentinel grow impatient, so it takes no slow primary for a dead one."""
        primary = self.primary
        primary.kill()
        timers = "down-after-milliseconds", 1500, "failover-timeout", 3000
        self.sentinel.call("SENTINEL", "SET", "main", *timers)
        return primary

    @property
    def primary(self):
        port = int(self.sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")[1])
        return next(server for server in self.servers if server.port == port)


class Cluster(_Several):
    """Three primaries. The URL names only the first."""

    def _start(self):
        buses = [free_port() for _ in range(3)]
        self.servers = [
            self.enter_context(
                Server(self._folder / str(bus), "cluster-enabled yes", f"cluster-port {bus}")
            )
            for bus in buses
        ]
        for n, server in enumerate(self.servers):
            server.call("CLUSTER", "ADDSLOTSRANGE", 16384 * n // 3, 16384 * (n + 1) // 3 - 1)
            server.call("CLUSTER", "SET-CONFIG-EPOCH", n + 1)
        for server in self.servers:
            for other, bus in zip(self.servers, buses, strict=True):
                server.call("CLUSTER", "MEET", "127.0.0.1", other.port, bus)
        until(lambda: all(b"state:ok" in s.call("CLUSTER", "INFO") for s in self.servers))
        self.url = f"redis+cluster://127.0.0.1:{self.servers[0].port}"


class Wire(contextlib.AbstractContextManager):
    """A network path to a server, on which what goes either way can be lost."""

    def __init__(self, server):
        self.passes_commands = self.passes_replies = True
        self.lost = b""  # the commands that did not pass
        self._port = server.port
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self._open = True
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def __exit__(self, *failure):
        self._open = False
        self._thread.join()

    def _carry(self):
        others, clients = {}, set()
        while self._open:
            for sock in select.select([self._listener, *others], [], [], 0.05)[0]:
                if sock is self._listener:
                    client = sock.accept()[0]
                    server = socket.create_connection(("127.0.0.1", self._port))
                    others |= {client: server, server: client}
                    clients.add(client)
                elif sock in others and not self._pass(sock, others[sock], sock in clients):
                    others.pop(other := others.pop(sock)).close()
                    other.close()
        for sock in self._listener, *others:
            sock.close()

    def _pass(self, source, target, is_command):
        with contextlib.suppress(OSError):
            data = source.recv(1 << 16)
            if self.passes_commands if is_command else self.passes_replies:
                target.sendall(data)
            elif is_command:
                self.lost += data
            return bool(data)
        return False
