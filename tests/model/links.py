"""The links between the nodes and the proxy.

A node has one queue each way for all its links, so messages are lost with a link but never
overtake each other. A pool is one node that has a link under each of its names.
"""

from typing import NamedTuple

from proxy.wire import codes as c
from tests.model.traits import CLIENT_AGENT, SERVER_AGENT, Trait
from tests.support.messages import Msg
from tests.support.rig import PCRF, PCRF2


class Link:
    def __init__(self, identity, nodes):
        self.identity, self.nodes = identity, nodes
        self.is_agent = identity in (CLIENT_AGENT, SERVER_AGENT)
        self.wire = None
        for node in nodes:
            node.links.append(self)

    def __str__(self):
        return self.identity

    def connect(self, rig):
        self.wire = wire = rig.accept(self.identity)
        node = self.nodes[0]
        own = (c.GX, c.GY, c.NASREQ, *[c.RX] * (Trait.RX in node.world.traits))
        says = ((c.RELAY,), 1) if self.is_agent else (own, node.origin_state)
        wire.send(wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(*says)))
        assert wire.inbox.pop(0).result == c.SUCCESS
        for node in self.nodes:
            node.link_opened()

    def lose(self):
        self.wire = None
        for node in self.nodes:
            node.link_lost(self)

    def receiver(self, message):
        """An agent sends what names nobody to its first node."""
        for node in self.nodes[1:]:
            if message.is_request:
                if (message.text(c.DESTINATION_HOST) or "").lower() == node.identity:
                    return node
            elif node.has_sent(message):
                return node
        return self.nodes[0]


class Frame(NamedTuple):
    link: Link
    message: Msg


def lay_out(traits, clients, servers, others):
    ends = [(node.identity, [node]) for node in clients]
    if Trait.CLIENT_AGENT in traits:
        ends = [(CLIENT_AGENT, clients)]
    if Trait.SERVER_AGENT in traits:
        ends += [(SERVER_AGENT, servers)]
    elif Trait.POOL in traits:
        ends += [(PCRF, servers), (PCRF2, servers)]
    else:
        ends += [(node.identity, [node]) for node in servers]
    ends += [(node.identity, [node]) for node in others]
    return [Link(*end) for end in ends * (2 if Trait.TWO_LINKS in traits else 1)]
