import itertools

from hypothesis import given
from hypothesis import strategies as st

from proxy.wire import avp as proxy_avp
from proxy.wire import codes as c
from proxy.wire.framing import Framer
from proxy.wire.message import HAS_GROUP_AVP, Message, build, renumber, replace
from tests.support.messages import Avp, Host, Msg, avp, experimental, info, parse

u32 = st.integers(0, 0xFFFFFFFF)
keys = st.one_of(
    st.sampled_from([c.ROUTE_RECORD, c.CLASS, c.RESULT_CODE, c.RAT_TYPE, 671, c.TGPP | 671]),
    st.integers(0, (1 << 64) - 1).filter(lambda key: key not in (c.SESSION_ID, c.ORIGIN_HOST)),
)
avps = st.lists(st.builds(Avp, keys, st.binary(max_size=40), st.integers(0, 0x7F)), max_size=12)
messages = st.builds(Msg, st.integers(0, 255), st.integers(0, 0xFFFFFF), u32, avps, u32, u32)
pgw = Host("pgw1.example.net")


def joined(avps):
    return b"".join(map(bytes, avps))


@given(messages)
def test_a_message_survives_scan_and_rebuild(sent):
    read = Message(bytes(sent))
    assert read.fault is None
    assert read.avps() == [(a.key, bytes(a)) for a in sent.avps]
    header = read.flags, read.command, read.application, read.hop_by_hop, read.end_to_end
    assert build(*header, read.body) == bytes(sent)
    assert bool(read.marks & HAS_GROUP_AVP) == bool(sent.group_avps)


@given(keys, st.binary(max_size=40), st.integers(0, 0x7F))
def test_an_encoded_avp_reads_back(key, data, flags):
    whole = proxy_avp.encode(key, data, flags)
    assert parse(whole) == [Avp(key, data, flags)]
    assert proxy_avp.values(whole, key) == [data]


@given(messages, st.data())
def test_only_and_without_divide_the_avps(sent, data):
    chosen = frozenset(a.key for a in sent.avps if data.draw(st.booleans()))
    read = Message(bytes(sent))
    assert read.only(chosen) == joined(a for a in sent.avps if a.key in chosen)
    assert read.without(chosen) == joined(a for a in sent.avps if a.key not in chosen)


@given(st.lists(messages, max_size=6), st.lists(st.integers(0, 3000)))
def test_any_split_of_the_stream_gives_the_same_messages(sent, cuts):
    stream = joined(sent)
    edges = [0, *sorted(cuts), len(stream) + 3000]
    framer = Framer(1 << 20)
    frames = [f for a, b in itertools.pairwise(edges) for f in framer.feed(stream[a:b])]
    assert frames == [bytes(message) for message in sent]
    assert not framer.broken


@given(st.binary(max_size=200))
def test_any_body_gives_a_message_or_a_fault(body):
    read = Message(build(c.REQUEST, 272, c.GX, 1, 2, body))
    sound = joined(whole for _, whole in read.avps())
    assert read.body.startswith(sound)
    assert (sound == read.body) or read.fault is not None


def test_the_scan_notes_what_routing_needs():
    read = Message(bytes(pgw.ccr("s;1", 2, 7, avp(c.ORIGIN_STATE_ID, 9), host="PCRF")))
    assert (read.session_id, read.origin_host) == (b"s;1", b"pgw1.example.net")
    assert (read.destination_host, read.destination_realm) == (b"PCRF", b"example.net")
    assert (read.request_type, read.request_number, read.origin_state) == (2, 7, 9)


def test_a_vendors_avp_with_a_base_code_is_another_avp():
    read = Message(
        bytes(Msg(0, 272, c.GX, [avp(c.TGPP | c.SESSION_ID, "x"), avp(c.TGPP | 268, 1)]))
    )
    assert (read.session_id, read.result) == (b"", 0)


def test_either_kind_of_result_is_read():
    request = pgw.rar("s")
    assert Message(bytes(pgw.answer(request, 2002))).result == 2002
    assert Message(bytes(pgw.answer(request, None, experimental(4144)))).result == 4144


def test_a_last_avp_without_padding_is_padded():
    body = bytes(avp(c.SESSION_ID, "abcde"))[:-3]
    read = Message(build(c.REQUEST, 272, c.GX, 1, 2, body))
    assert (read.fault, read.session_id, read.body) == (None, b"abcde", body + bytes(3))


def test_edits_keep_order_and_flags():
    before = [avp(1, "a", 0), avp(c.CC_REQUEST_NUMBER, 1), avp(c.DESTINATION_HOST, "old", 0x60)]
    after = replace(renumber(joined(before), 5), {c.DESTINATION_HOST: b"newer", c.CLASS: b"no"})
    assert parse(after) == [before[0], avp(415, 5), avp(c.DESTINATION_HOST, "newer", 0x60)]


def test_a_group_avp_inside_another_is_not_a_group_avp():
    nested = avp(c.FAILED_AVP, [info("a;b")])
    assert not Message(bytes(Msg(0, 272, c.GX, [nested]))).marks & HAS_GROUP_AVP


def test_a_peers_text_is_escaped():
    assert proxy_avp.printable(b"a\x1b[2J\n\xff\xc3\xa9") == "a\\x1b[2J\\n\\xff\u00e9"
    assert proxy_avp.printable(b"x" * 300, 4) == "xxxx..."
