import pytest

from proxy.daemon.control.trace import Sought, Trace
from proxy.wire import Message
from tests.support.calls import Network, aar, apn


@pytest.mark.parametrize("named", [False, True])
def test_a_trace_of_a_group_takes_a_call_only_if_the_policy_would_put_it_there(named):
    match = '\nmatch = { application = "rx" }' * named
    network = Network('[[group]]\nname = "{Called-Station-Id}"' + match)
    trace = Trace(network.rig.core, Sought(None, "ims", None, None, None, None))
    data = bytes(aar(network.af, "call", apn("ims")))
    trace.see(network.af.link, data, Message(data), incoming=True)
    assert len(list(trace.take())) == named
