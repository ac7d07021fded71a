"""Usage reports that no server has accepted. The daemon writes them to the usage log."""

from typing import NamedTuple

from proxy.core.apps.base import used_units
from proxy.core.peers import Node
from proxy.core.relay import Hop
from proxy.core.sessions.table import SessionTable
from proxy.wire import Message, avp, codes


class RejectedUsage(NamedTuple):
    time: int
    result: int
    message: bytes
    peer: str  # whose link it came by


class Usage:
    def __init__(self, node: Node, table: SessionTable) -> None:
        self.rejected: list[RejectedUsage] = []
        self._node = node
        self._table = table

    def note(self, sender: Hop, report: Message, result: int) -> None:
        """Keep the report if this result rejects it. After 4144 the client sends it again."""
        taken = codes.concerns_credit(result) or result == codes.PENDING_TRANSACTION
        if codes.is_success(result) or taken or sender.is_server or not used_units(report):
            return
        session = self._table.find(report.session_id, report.application)
        if session is None or session.client.accepts_client(sender):
            peer = sender.peer.label
            self.rejected.append(RejectedUsage(self._node.second, result, report.data, peer))
            self._node.count("usage_rejected")
            name = avp.printable(report.session_id)
            self._node.log("warning", "usage not accepted", result=result, session=name)
