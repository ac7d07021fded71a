"""[[route]]: which servers a request may go to."""

from collections.abc import Sequence

from proxy.policy.fields import Context, Subject
from proxy.policy.matchers import Condition, Globs
from proxy.policy.selector import Selector
from proxy.wire import Message


class Route:
    def __init__(self, name: str, conditions: list[Condition], servers: Globs) -> None:
        self.name = name
        self.conditions = conditions
        self.servers = servers  # identities and pools, in lower case
        self.hits = 0
        self._named: dict[tuple[bytes, str | None], bool] = {}  # bounded as the peers are
        tests = sorted([(c.field.source, c.matcher.meaning) for c in conditions])
        self.meaning = repr(("route", tests, servers.patterns))

    def names(self, server: bytes, pool: str | None) -> bool:
        named = self._named.get((server, pool))
        if named is None:
            in_pool = pool is not None and self.servers.match(pool.lower().encode())
            named = self._named[server, pool] = in_pool or self.servers.match(server)
        return named


class Routes:
    def __init__(self, routes: Sequence[Route]) -> None:
        self.each = list(routes)
        self.selector = Selector([route.conditions for route in routes])

    def matching(
        self, context: Context, kept: tuple[bytes, bytes], request: Message
    ) -> list[Route]:
        """`kept` are the request's own."""
        if not self.each:
            return []
        if self.selector.extras:
            subject = self.selector.subject(context, kept, request)
        else:
            subject = Subject(context, request.session_id, *kept)
        return [self.each[position] for position in self.selector.matching(subject)]
