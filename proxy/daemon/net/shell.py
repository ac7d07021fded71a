"""The Trio shell: it reads a chunk, runs it through the core, commits, and writes."""

import contextlib
import gc
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from typing import Final

import trio

from proxy.config.schema import Listen, PeerSettings
from proxy.core.entrance import Core
from proxy.core.peers import Link
from proxy.daemon.logs import Logger
from proxy.daemon.net import sockets
from proxy.daemon.net.committer import Committer, Output
from proxy.daemon.net.connection import Connection
from proxy.daemon.net.pump import Pump
from proxy.daemon.net.ticker import TICK, Ticker
from proxy.daemon.net.tls import Contexts
from proxy.daemon.store.base import Store
from proxy.daemon.store.usage_log import UsageLog

# Requests in flight are never garbage, and a full collection stops traffic: both can wait.
# The middle generation is kept small, since its collections stop traffic too.
_GC_THRESHOLDS: Final = (10_000, 1, 500)


class Shell:
    def __init__(
        self, core: Core, store: Store, usage_log: UsageLog, logger: Logger, tls: Contexts | None
    ) -> None:
        self.core = core
        self.logger = logger
        self.contexts = tls  # a reload replaces them; open links keep theirs
        self.committer = Committer(core, store, usage_log, logger, self._write)
        self.ticker = Ticker()
        self.to_cluster: Callable[[bytes], None] | None = None  # for the link to other instances
        self.on_tick: Callable[[], None] | None = None
        self._store = store
        self._connections: dict[Link, Connection] = {}
        self._pump = Pump(core, self._settle, self._is_shared)
        self._blocked: set[Connection] = set()
        self.committer.resume_work = lambda: self._pump.has_work(more=True)

    async def run(self, listeners: list[tuple[Listen, socket.socket]]) -> None:
        gc.set_threshold(*_GC_THRESHOLDS)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.committer.run)
            nursery.start_soon(self._pump.run)
            for settings, listener in listeners:
                nursery.start_soon(self._accept, nursery, settings, listener)
            await self.ticker.run(lambda: self._tick(nursery), self._is_busy)

    async def maintain_store(self) -> None:
        """Once it is loaded."""
        await self._store.maintain(self.core.tracker.table.sessions.__len__, self.committer.rewrite)

    def drive(self, event: Callable[[], None]) -> None:
        """Report an event to the core, and see to all that follows from it."""
        self.core.set_time(trio.current_time())
        try:
            event()
        except Exception:
            self.report_bug()
        self._settle()

    async def drain(self) -> None:
        """Finish what is in flight, say goodbye, and store it all, within timeouts.drain."""
        core, operations = self.core, self.core.operations
        limit = core.node.config.timeouts.drain
        started = trio.current_time()

        async def until(share: float, condition: Callable[[], bool]) -> None:
            with trio.move_on_at(started + share * limit):
                while not condition():  # noqa: ASYNC110 - the core has no events to wait on
                    await trio.sleep(TICK / 2)

        core.tracker.closed = "the proxy is stopping"
        await until(0.5, lambda: not operations.running and not operations.followups.held)
        core.wind_down()
        await until(0.8, lambda: not core.forwarder.pending() and not operations.running)
        quiet = not core.forwarder.pending()
        self.drive(core.stop)
        await until(0.95, lambda: not self._connections)
        core.persistence.save_node(stopped=quiet and not self._connections)

    def _settle(self) -> bool:
        core = self.core
        self.ticker.note_event()
        try:
            self._pump.has_work(self.committer.work())
        except Exception:
            self.report_bug()
        self.committer.flush()
        while core.node.bugs:
            try:
                raise core.node.bugs.pop()
            except Exception:
                self.report_bug()
        if core.node.events:
            events, core.node.events = core.node.events, []
            for event in events:
                self.logger.log(event.level, event.name, **event.fields)
        return not self.committer.is_waiting()

    def _is_shared(self) -> bool:
        """Whether a message may be waiting for another task than the one that reads."""
        return self.to_cluster is not None or bool(self._blocked)

    def _write(self, output: Output) -> None:
        for link, data in output:
            connection = self._connections.get(link)
            if connection is not None:
                connection.write(data)
                if link.closed and not link.is_ready:
                    connection.finish()
            elif self.to_cluster and self.core.cluster and link is self.core.cluster.bus.link:
                self.to_cluster(data)

    def _tick(self, nursery: trio.Nursery) -> None:
        if self.on_tick is not None:
            self.on_tick()
        self.drive(self.core.tick)
        for link, settings in self.core.peers.dials:
            connection = self._connections[link] = Connection(link, self._blocked)
            nursery.start_soon(self._dial, connection, settings)
        self.core.peers.dials.clear()

    def _is_busy(self) -> bool:
        return bool(self.core.operations.running or self.core.forwarder.pending())

    async def _accept(self, nursery: trio.Nursery, listen: Listen, listener: socket.socket) -> None:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                sock, address = listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError as error:  # out of descriptors or memory
                self.logger.log("error", "cannot accept", reason=error.strerror)
                await trio.sleep(0.1)
                continue
            self.core.set_time(trio.current_time())
            link = self.core.peers.accept()
            link.remote_address = sockets.host_of(address)
            connection = self._connections[link] = Connection(link, self._blocked)
            connection.attach(sock)
            nursery.start_soon(self._answer, connection, listen, sock)
            self._settle()

    async def _answer(self, connection: Connection, settings: Listen, sock: socket.socket) -> None:
        link = connection.link
        async with self._serving(connection):
            sockets.accepted(sock)
            link.transport = settings.transport
            local = sockets.host_of(sock.getsockname())
            link.local_addresses = tuple(dict.fromkeys((local, *settings.extra_addresses)))
            if settings.tls:
                assert self.contexts is not None
                await connection.start_tls(self.contexts.server, server_side=True)
            await self._read(connection)

    async def _dial(self, connection: Connection, settings: PeerSettings) -> None:
        link = connection.link
        async with self._serving(connection):
            sock = await sockets.dial(settings)
            connection.attach(sock)
            link.transport = settings.transport
            link.remote_address = sockets.host_of(sock.getpeername())
            local = sockets.host_of(sock.getsockname())
            link.local_addresses = settings.local_addresses or (local,)
            if settings.tls:
                assert self.contexts is not None
                await connection.start_tls(self.contexts.client, name=settings.identity)
            self.drive(lambda: self.core.peers.connected(link))
            await self._read(connection)

    @contextlib.asynccontextmanager
    async def _serving(self, connection: Connection) -> AsyncIterator[None]:
        """However a connection ends, it ends alone, and the core hears why."""
        reason = "the proxy has stopped"
        try:
            with connection.scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(connection.drain)
                    try:
                        yield
                    except ssl.SSLError as error:
                        reason = f"TLS: {getattr(error, 'verify_message', None) or error.reason}"
                    except (OSError, UnicodeError) as error:
                        reason = getattr(error, "strerror", None) or str(error)
                    except Exception:
                        self.report_bug()
                        reason = "an internal error"
                    nursery.cancel_scope.cancel()
        finally:
            connection.close()
            del self._connections[connection.link]
        self.drive(lambda: self.core.peers.disconnected(connection.link, reason))

    async def _read(self, connection: Connection) -> None:
        await self._pump.serve(connection)
        await trio.sleep_forever()  # until the last bytes are written

    def report_bug(self) -> None:
        self.core.node.drop("internal_error")
        self.logger.internal_error()
