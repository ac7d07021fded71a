import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.wire import avp, codes, dictionary, group_avps
from proxy.wire.describe import MAX_AVPS, describe, render
from proxy.wire.message import build
from tests.support import needs


def answer(body):
    return build(0x40, codes.RE_AUTH, codes.GX, 1, 2, body)


def test_render():
    body = (
        avp.unsigned(codes.RESULT_CODE, 2001)
        + group_avps.info(0x11, b"a;b\n")
        + avp.encode(codes.USER_PASSWORD, b"secret")
        + avp.encode(32473 << 32 | 7, b"\1")
        + b"\0\0\0\1\x40\0\0\x63"
    )
    assert render(answer(body)).split("\n") == [
        "RAA (258) application=gx flags=P hop-by-hop=0x00000001 end-to-end=0x00000002",
        "  Result-Code = DIAMETER_SUCCESS (2001)",
        "  Session-Group-Info",
        "    Session-Group-Control-Vector = 17",
        "    Session-Group-Id = a;b\\n",
        "  User-Password = (hidden)",
        "  AVP 7 of vendor 32473 = 0x01",
        "  ! AVP 1 has an impossible length of 99",
    ]


def test_describe():
    message = describe(answer(avp.unsigned(codes.RAT_TYPE, 1006)))
    assert (message["name"], message["request"], message["length"]) == ("RAA", False, 36)
    assert message["avps"] == [
        {"name": "RAT-Type", "code": 1032, "vendor": 10415, "flags": "VM"}
        | {"value": 1006, "enum": "NR"}
    ]


def test_depth_and_length_are_bounded():
    nested = b""
    for _ in range(2000):
        nested = avp.encode(codes.FAILED_AVP, nested)
    assert render(answer(nested)).count("Failed-AVP") == avp.MAX_DEPTH
    many = describe(answer(avp.encode(codes.CLASS, b"") * (MAX_AVPS + 1)))
    assert len(many["avps"]) == MAX_AVPS
    assert "only the first" in many["error"]


def check(data):
    json.dumps(describe(data), allow_nan=False)
    assert all(line.isprintable() for line in render(data).split("\n"))


@given(st.binary(max_size=80))
def test_any_bytes(data):
    check(data)
    check(answer(data))


@given(st.binary(max_size=20) | st.sampled_from([b"\xff" * 4, b"\xff" * 8]))
def test_any_value_in_every_type(value):
    keys = {entry.type: entry.key for entry in dictionary.standard().definitions}
    check(answer(b"".join(avp.encode(key, value) for key in keys.values())))


@pytest.mark.parametrize("name", ["magma-gx-gy-1-subscriber.hex", "open5gs-gx-rar.hex"])
def test_real_traffic_has_no_unknown_avp(name):
    for data in needs.capture(name):
        assert not [line for line in render(data).split("\n") if line.split()[0] in ("AVP", "!")]
