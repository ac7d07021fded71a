"""Peer connections: capabilities, the peer state machine and the watchdog."""

from proxy.core.peers.link import Link
from proxy.core.peers.node import Node
from proxy.core.peers.peer import Peer
from proxy.core.peers.table import PeerTable
