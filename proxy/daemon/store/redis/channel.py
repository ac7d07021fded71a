"""One connection to the Redis primary that holds a key, wherever a failover has taken it.

It uses coredis's connections and not its pooled clients: commands must keep their order, WAIT
counts only its own connection's writes, and the caller must know of each reconnection.
"""

import contextlib
import hashlib
import logging
import os
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Final, TypeVar

import trio
from coredis import exceptions
from coredis.connection import TCPConnection, TCPLocation

from proxy.config.redis_url import RedisUrl
from proxy.config.schema import Address, Redis
from proxy.daemon.store.base import Unreachable
from proxy.daemon.store.redis import login

Argument = bytes | str | int
T = TypeVar("T")

_FAILURES: Final = (exceptions.RedisError, OSError, trio.TooSlowError)
_MOVED: Final = (exceptions.ConnectionError, exceptions.MovedError, exceptions.ReadOnlyError)
_SECOND_LOOK: Final = 0.05

# Every failure is reported to the caller, so coredis's own tracebacks would only be noise.
logging.getLogger("coredis").addHandler(logging.NullHandler())


class Script:
    def __init__(self, *parts: str) -> None:
        self.source = "".join(parts).encode()
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest()


class Channel:
    """Connects when it is needed. Every call raises Unreachable, after `timeout` at the latest.

    A call whose connection breaks is made once more, so it must be safe to repeat.
    """

    def __init__(self, url: RedisUrl, settings: Redis, key: bytes) -> None:
        self.url = url
        self.timeout = settings.lease / 2
        self.connections = 0  # how many it has made to a primary
        self._settings = settings
        self._key = key
        self._seeds = deque(url.hosts)
        self._password = login.password(url, settings)
        login.tls_context(url, settings)  # fail now if the files are bad
        self._primary: TCPConnection | None = None
        self._sentinel: TCPConnection | None = None
        self._sentinel_asked = 0.0
        self._connecting = trio.Lock()
        self._scopes: dict[TCPConnection, trio.CancelScope] = {}

    async def call(self, command: bytes, *arguments: Argument) -> Any:
        return (await self._exchange([(command, *arguments)]))[0]

    async def run(
        self, script: Script, keys: tuple[bytes, ...], *arguments: Argument, replicas: int = 0
    ) -> tuple[Any, int]:
        """The script's result, and how many of the `replicas` asked for have its writes."""
        rest = (len(keys), *keys, *arguments)
        wait = [(b"WAIT", replicas, int(self.timeout * 500))] if replicas else []
        try:
            replies = await self._exchange([(b"EVALSHA", script.sha, *rest), *wait])
        except exceptions.NoScriptError:
            replies = await self._exchange([(b"EVAL", script.source, *rest), *wait])
        return replies[0], replies[1] if replicas else 0

    async def send(self, command: bytes, *arguments: Argument) -> Awaitable[Any]:
        """Have Redis work while the caller does. Pass the result to `receive`."""
        try:
            request = (await self._connected()).create_request(command, *arguments)
        except _FAILURES as error:
            raise self._failed(error) from None
        await trio.sleep(0.001)  # the connection's own task does the writing
        return request

    async def receive(self, request: Awaitable[Any]) -> Any:
        try:
            return await self._reply(request)
        except _FAILURES as error:
            raise self._failed(error) from None

    async def follow(self) -> None:
        """Leave a primary that the Sentinels have replaced: it goes on taking writes for seconds.

        Call it often. It asks them when that is due, and raises nothing.
        """
        now, primary = trio.current_time(), self._primary
        if not self.url.service or primary is None or now < self._sentinel_asked + self.timeout / 4:
            return
        self._sentinel_asked = now
        with contextlib.suppress(*_FAILURES, Unreachable), trio.move_on_after(self.timeout / 2):
            if await self._any_seed(self._try_sentinel) != (primary.host, primary.port):
                self._close(primary)

    def close(self) -> None:
        for scope in self._scopes.values():
            scope.cancel()
        self._primary = self._sentinel = None

    async def _exchange(self, commands: list[tuple[Any, ...]]) -> list[Any]:
        again = self._primary is not None
        while True:
            try:
                primary = await self._connected()
                requests = [primary.create_request(*command) for command in commands]
                return [await self._reply(request) for request in requests]
            except exceptions.NoScriptError:
                raise
            except _FAILURES as error:
                failure = self._failed(error)
                if not again or not isinstance(error, _MOVED):
                    raise failure from None
                again = False

    async def _reply(self, request: Awaitable[Any]) -> Any:
        with trio.move_on_after(self.timeout):
            return await request
        with trio.fail_after(_SECOND_LOOK):  # it may be this process that was slow
            return await request

    async def _connected(self) -> TCPConnection:
        if self._primary is not None and self._primary.usable:
            return self._primary
        with trio.fail_after(self.timeout):
            async with self._connecting:
                if self._primary is None or not self._primary.usable:
                    self._close(self._primary)
                    self._primary = await self._find()
                    self.connections += 1
                return self._primary

    async def _find(self) -> TCPConnection:
        if self.url.service:
            return await self._open_primary(await self._any_seed(self._try_sentinel))
        return await self._any_seed(self._try_seed)

    async def _any_seed(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Try once for each of the URL's hosts. Only the last failure is raised."""
        for _ in range(len(self._seeds) - 1):
            with contextlib.suppress(*_FAILURES):
                return await attempt()
        return await attempt()

    async def _try_seed(self) -> TCPConnection:
        self._seeds.rotate(-1)  # if this one hangs, the next call begins with another
        try:
            primary = await self._open_primary(self._seeds[-1])
        except exceptions.MovedError as moved:
            host = moved.host or self._seeds[-1].host
            primary = await self._open_primary(Address(host, moved.port))
        self._seeds.rotate(1)
        return primary

    async def _open_primary(self, address: Address) -> TCPConnection:
        connection = await self._open(address, self.url.database)
        try:
            await connection.create_request(b"EXISTS", self._key)  # a Cluster says who has it
            hello: Any = await connection.create_request(b"HELLO", 3)
            if hello[b"mode"] == b"sentinel" or hello[b"role"] != b"master":
                raise exceptions.ReadOnlyError(f"{address} is not a primary")
        except BaseException:
            self._close(connection)
            raise
        return connection

    async def _try_sentinel(self) -> Address:
        sentinel, self._sentinel = self._sentinel, None
        try:
            if sentinel is None or not sentinel.usable:
                self._seeds.rotate(-1)
                try:
                    sentinel = await self._open(self._seeds[-1], 0)
                except exceptions.AuthenticationFailureError:  # Sentinels often have no users
                    sentinel = await self._open(self._seeds[-1], 0, log_in=False)
            question = b"SENTINEL", b"GET-MASTER-ADDR-BY-NAME", self.url.service
            found: Any = await sentinel.create_request(*question)
            if not found:
                raise exceptions.PrimaryNotFoundError("the Sentinels know no primary of that name")
        except BaseException:
            self._close(sentinel)
            raise
        self._close(self._sentinel)  # another task may have opened one meanwhile
        self._sentinel = sentinel
        return Address(found[0].decode(), int(found[1]))

    async def _open(self, address: Address, database: int, log_in: bool = True) -> TCPConnection:
        self._password = login.password(self.url, self._settings)
        connection = TCPConnection(
            TCPLocation(*address),
            db=database,
            username=self.url.user if log_in else None,
            password=self._password if log_in else None,
            ssl_context=login.tls_context(self.url, self._settings),
        )
        scope = self._scopes[connection] = trio.CancelScope()
        done = trio.Event()
        failure: list[Exception] = []

        async def run() -> None:
            try:
                with scope:
                    async with trio.open_nursery() as nursery:
                        await nursery.start(connection.run)
                        done.set()
            except Exception as error:
                failure.append(error)
            finally:
                del self._scopes[connection]
                done.set()

        # A connection outlives the call that opened it, and `close` is what ends it.
        trio.lowlevel.spawn_system_task(run)
        try:
            await done.wait()
        except trio.Cancelled:
            scope.cancel()
            raise
        if not connection.usable:
            cause = _root(failure[0]) if failure else None
            if isinstance(cause, _FAILURES):
                raise cause
            raise exceptions.ConnectionError(f"{address} did not greet as Redis 6 or later does")
        return connection

    def _close(self, connection: TCPConnection | None) -> None:
        if connection is self._primary:
            self._primary = None
        if connection is not None and connection in self._scopes:
            self._scopes[connection].cancel()

    def _failed(self, error: BaseException) -> Unreachable:
        self._close(self._primary)
        kind = Unreachable
        if isinstance(error, exceptions.AuthenticationError):
            kind, cause = login.LoginFailed, "the user or password is wrong or missing"
        elif isinstance(error, ssl.SSLCertVerificationError):
            kind, cause = login.LoginFailed, f"TLS: {error.verify_message}"
        elif isinstance(error, ssl.SSLError):
            cause = f"TLS: {(error.reason or 'failed').replace('_', ' ').lower()}"
        elif isinstance(error, trio.TooSlowError):
            cause = f"no answer in {self.timeout:g} s"
        elif isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
        elif isinstance(error, exceptions.UnknownCommandError):  # it would repeat the arguments
            cause = (
                "it lacks a command; it must be version 6 or later, and as the URL's scheme says"
            )
        else:
            cause = " ".join(str(error).split())[:200] or type(error).__name__
        return kind(f"cannot use Redis at {self.url}: {cause}")


def _root(error: BaseException) -> BaseException:
    """The deepest cause that says something: coredis and AnyIO wrap it several times."""
    telling = error
    while True:
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        elif isinstance(error, exceptions.ResponseError):
            return error
        else:
            telling = error if isinstance(error, _FAILURES) else telling
            if error.__cause__ is None:
                return telling
            error = error.__cause__
