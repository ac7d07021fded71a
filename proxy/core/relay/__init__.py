"""Requests on their way: routing, pending transactions, overload and topology hiding."""

from proxy.core.relay.endpoints import Capability, Endpoint, Endpoints
from proxy.core.relay.forwarder import Forwarder
from proxy.core.relay.hop import Hop, Transaction
from proxy.core.relay.jobs import SLICE, Job, Jobs
from proxy.core.relay.pace import Bucket
from proxy.core.relay.relayed import Relayed
from proxy.core.relay.rotation import Rotation
from proxy.core.relay.shares import Recent
from proxy.core.relay.tally import Histogram
