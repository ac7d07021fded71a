"""Reads the group AVPs of a peer's message."""

from dataclasses import dataclass, field

from proxy.core.assignment.deletions import Deletions
from proxy.core.peers import Node
from proxy.core.relay import Capability, Endpoint, Endpoints
from proxy.policy.cache import Cache
from proxy.wire import HAS_GROUP_AVP, NONE, GroupAvps, Message, Refusal, group_avps


@dataclass
class GroupReader:
    _node: Node
    _endpoints: Endpoints
    _deletions: Deletions
    _decoded: Cache[bytes, GroupAvps] = field(default_factory=Cache)

    def decode(self, message: Message) -> GroupAvps:
        """Raises Refusal if a group AVP is malformed."""
        run = message.group_avps()
        avps = self._decoded.entries.get(run)
        return (
            self._decoded.put(run, group_avps.decode(run), 2 * len(run)) if avps is None else avps
        )

    def decode_answer(self, sender: Endpoint, answer: Message) -> GroupAvps:
        """An answer cannot be refused, so malformed group AVPs in it count as none."""
        if not answer.marks & HAS_GROUP_AVP or sender.hop.aware is False:
            return NONE
        try:
            return self.decode(answer)
        except Refusal as refusal:
            self._node.drop("malformed_group_avp")
            peer = sender.hop.peer.label
            self._node.log("warning", "malformed group AVP", peer=peer, reason=refusal.reason)
            return NONE

    def take_answer(self, sender: Endpoint, answer: Message, stale: bool = False) -> GroupAvps:
        """Any answer may advertise the capability (§4.1.2), or delete a group (§4.3)."""
        avps = self.decode_answer(sender, answer)
        if avps is not NONE:
            self._endpoints.learn(sender, Capability.AWARE)
            if avps.deleted:
                self._deletions.by_peer(sender, avps.deleted, stale)
        return avps
