"""The one task that reads. What all the links have sent goes through the core, into one commit.

Trio waits on this task's epoll, not on each socket. Under load the task goes round by itself
for a moment before it gives way, because a turn of Trio's loop costs more than a message does.
"""

import select
import time
from collections.abc import Callable
from typing import Final

import trio

from proxy.core.entrance import Core
from proxy.daemon.net.connection import Connection

_TURN: Final = 0.002  # how long other tasks may have to wait
_LONG_TURN: Final = 0.02  # if none of them carries traffic, or has a timer due
_LONG_WORK: Final = 0.0008  # of CPU between two turns: less than a slice of any other task's
_EVENTS: Final = 256  # links that are read for one commit


class _Reader:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.file = connection.fileno()
        self.interrupted = trio.Event()
        self.error: Exception | None = None


class Pump:
    def __init__(
        self, core: Core, settle: Callable[[], bool], is_shared: Callable[[], bool]
    ) -> None:
        """`settle` commits and writes. It returns False if another task must finish that."""
        self._is_shared = is_shared
        self._core = core
        self._settle = settle
        self._epoll = select.epoll()
        self._readers: dict[int, _Reader] = {}  # by file descriptor
        self._has_work = False
        self._idle: trio.CancelScope | None = None
        self._others_busy_until = 0.0

    def has_work(self, more: bool) -> None:
        """Whether the core has long work that need not wait."""
        self._has_work = more
        if more and self._idle is not None:
            self._idle.cancel()

    async def serve(self, connection: Connection) -> None:
        """Read until the core closes the link. Raises whatever else ends the reading."""
        core = self._core
        while not connection.link.closed:
            await connection.pause(core.node.send_buffer)
            reader = _Reader(connection)
            self._epoll.register(reader.file, select.EPOLLIN)
            self._readers[reader.file] = reader
            try:
                core.set_time(trio.current_time())
                self._read(reader)  # TLS may hold some that the socket no longer shows
                self._settle()
                await reader.interrupted.wait()
            finally:
                self._interrupt(reader)
            if reader.error is not None:
                raise reader.error

    async def run(self) -> None:
        while True:
            left, cpu = trio.current_time(), time.thread_time()
            if self._has_work:
                await trio.lowlevel.checkpoint()
            else:
                with trio.CancelScope() as self._idle:
                    await trio.lowlevel.wait_readable(self._epoll.fileno())
                self._idle = None
            # Trio does not count a task as runnable if it is due later in the same round.
            now, used = trio.current_time(), time.thread_time() - cpu
            if used > _LONG_WORK and now - left < _LONG_TURN + used:  # or it is many idle ticks
                self._others_busy_until = now + _LONG_TURN
            self._turn()

    def _turn(self) -> None:
        core, poll, readers = self._core, self._epoll.poll, self._readers
        clock, others = (
            trio.lowlevel.current_clock().current_time,
            trio.lowlevel.current_statistics(),
        )
        alone = not others.tasks_runnable and clock() >= self._others_busy_until
        longest = _LONG_TURN if alone and not self._is_shared() else _TURN
        end = clock() + max(min(longest, others.seconds_to_next_deadline), _TURN)
        ready = poll(0, _EVENTS)
        while ready or self._has_work:
            core.node.set_time(clock())
            for file, _ in ready:
                self._read(readers[file])
            if not self._settle() or (left := end - clock()) <= 0:
                return
            ready = poll(left if alone and not self._has_work else 0, _EVENTS)

    def _read(self, reader: _Reader) -> None:
        connection, core = reader.connection, self._core
        try:
            if chunk := connection.read():
                core.receive(connection.link, chunk)
        except Exception as error:
            reader.error = error
        if reader.error or connection.link.must_pause(core.node.send_buffer):
            self._interrupt(reader)

    def _interrupt(self, reader: _Reader) -> None:
        if not reader.interrupted.is_set():
            self._epoll.unregister(reader.file)
            del self._readers[reader.file]
            reader.interrupted.set()
