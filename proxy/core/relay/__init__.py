"""Requests on their way: routing, pending transactions, overload and topology hiding."""

from proxy.core.relay.endpoints import Capability, Endpoint, Endpoints
from proxy.core.relay.forwarder import Relayed
from proxy.core.relay.hop import Hop
from proxy.core.relay.jobs import SLICE, Job
