"""Packing loses nothing, whatever a peer has put into the AVPs."""

from hypothesis import given
from hypothesis import strategies as st

from proxy.policy import facts
from proxy.policy.packing import pack, unpack
from proxy.wire import codes as c
from tests.support.messages import avp


def subscription(kind, data, *more):
    parts = avp(c.SUBSCRIPTION_ID_TYPE, kind), avp(c.SUBSCRIPTION_ID_DATA, data)
    return bytes(avp(c.SUBSCRIPTION_ID, [*parts, *more]))


data = st.binary(max_size=20) | st.binary(min_size=254, max_size=258)
plain = st.builds(avp, st.sampled_from(sorted(facts.PERSONAL)), data, st.sampled_from([0, 0x40]))
usual = st.builds(subscription, st.sampled_from([0, 1, 127, 128, 1 << 31]), data)
unusual = st.builds(subscription, st.just(1), data, plain)
runs = st.lists(plain.map(bytes) | usual | unusual, max_size=4).map(b"".join)


@given(runs)
def test_any_run_comes_back(run):
    packed = pack(run)
    assert unpack(packed) == run == unpack(run) and pack(packed) == packed


@given(data, st.integers(8, 400), st.integers(0, 255), runs)
def test_so_does_one_with_a_faulty_subscription_id(text, at, byte, rest):
    faulty = bytearray(subscription(1, text))
    faulty[8 + at % (len(faulty) - 8)] = byte
    assert unpack(pack(bytes(faulty) + rest)) == faulty + rest


def test_a_usual_subscriber_takes_a_third_of_the_room():
    run = subscription(1, "001010123456789") + subscription(0, "15550123456")
    run += bytes(avp(c.FRAMED_IP_ADDRESS, bytes([10, 0, 0, 1])))
    assert (len(run), len(pack(run))) == (96, 36)
