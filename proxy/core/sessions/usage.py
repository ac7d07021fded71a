"""Usage reports that no server has accepted. The daemon writes them to the usage log."""

from typing import NamedTuple

from proxy.core.apps.base import used_units
from proxy.core.peers.node import Node
from proxy.wire import Message, avp, codes


class RejectedUsage(NamedTuple):
    time: int
    result: int
    message: bytes


class Usage:
    def __init__(self, node: Node) -> None:
        self.rejected: list[RejectedUsage] = []
        self._node = node

    def note(self, report: Message, result: int) -> None:
        """Keep the report if this result rejects it. After 4144 the client sends it again."""
        taken = codes.concerns_credit(result) or result == codes.PENDING_TRANSACTION
        if not codes.is_success(result) and not taken and used_units(report):
            self.rejected.append(RejectedUsage(self._node.second, result, report.data))
            self._node.count("usage_rejected")
            session = avp.printable(report.session_id)
            self._node.log("warning", "usage not accepted", result=result, session=session)
