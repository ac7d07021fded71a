"""What the operator can look at: the node, its groups and its sessions."""

from collections.abc import AsyncGenerator
from typing import Any

from proxy.admin.control import Items
from proxy.admin.running import Running
from proxy.relay.jobs import SLICE
from proxy.sessions import membership
from proxy.sessions.table import DROPPED, GONE, OPEN, OWED, STATE_NAMES, Session, SessionTable
from proxy.wire.avp import printable


def _text(value: bytes) -> str:
    return printable(value, 2048)


class Views:
    def __init__(self, running: Running) -> None:
        self._running = running

    @property
    def _table(self) -> SessionTable:
        return self._running.serving().core.tracker.table

    async def status(self) -> AsyncGenerator[Items, None]:
        table = self._table
        table.reap(16 * SLICE)
        yield [
            {
                "sessions": table.by_state[OPEN],
                "groups": len(table.listed),
                "ending": table.by_state[OWED] + table.by_state[DROPPED],
                "pending": self._running.serving().core.forwarder.pending(),
            }
        ]

    async def groups(self) -> AsyncGenerator[Items, None]:
        names = list(self._table.listed)
        for at in range(0, len(names), SLICE):
            rows = [self._group(name) for name in names[at : at + SLICE]]
            yield [row for row in rows if row["sessions"]]

    async def sessions(self) -> AsyncGenerator[Items, None]:
        sessions = list(self._table.sessions.values())
        for at in range(0, len(sessions), SLICE):
            yield [_session(s) for s in sessions[at : at + SLICE] if s.state != GONE]

    def _group(self, group: bytes) -> dict[str, Any]:
        cohorts = self._table.cohorts_of((group,))
        return {
            "id": _text(group),
            "sessions": sum(
                len(c.sessions) for c in cohorts if group in membership.current(c.membership)
            ),
            "agreed": sum(len(c.sessions) for c in cohorts if group in c.membership.server),
        }


def _session(session: Session) -> dict[str, Any]:
    binding, groups = session.cohort.binding, session.cohort.membership
    return {
        "id": _text(session.wire_id()),
        "state": STATE_NAMES[session.state],
        "client": _text(binding.client.host),
        "server": _text(binding.server.host),
        "groups": {
            "wanted": sorted(map(_text, groups.wanted)),
            "server": sorted(map(_text, groups.server)),
            "client": sorted(map(_text, groups.client)),
        },
    }
