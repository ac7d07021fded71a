import pytest

from proxy.wire import Message, describe, results
from proxy.wire import codes as c
from tests.support.messages import Host, avp, experimental

TGPP = c.VENDOR_3GPP


def answer(result, *avps):
    host = Host("pcrf")
    return bytes(host.answer(host.ccr("s", c.INITIAL_REQUEST, 0), result, *avps))


@pytest.mark.parametrize(
    ("result", "vendor", "text"),
    [
        (5030, 0, "5030 DIAMETER_USER_UNKNOWN"),
        (5001, 0, "5001 DIAMETER_AVP_UNSUPPORTED"),
        (5001, TGPP, "5001 DIAMETER_ERROR_USER_UNKNOWN"),
        (5140, TGPP, "5140 DIAMETER_ERROR_INITIAL_PARAMETERS"),
        (5012, TGPP, "5012 of vendor 10415"),
        (5030, 193, "5030 of vendor 193"),
        (5999, 0, "5999"),
    ],
)
def test_a_name_depends_on_the_vendor(result, vendor, text):
    assert results.text(result, vendor) == text


def test_each_result_that_the_source_knows_has_its_name():
    for name in "UNABLE_TO_DELIVER", "TOO_BUSY", "USER_UNKNOWN", "PENDING_TRANSACTION":
        assert results.name(getattr(c, name)) == f"DIAMETER_{name}"


def test_result_code_comes_before_experimental_result():
    assert results.vendor_of(Message(answer(None, experimental(5140)))) == TGPP
    assert results.vendor_of(Message(answer(5012, experimental(5140)))) == 0


@pytest.mark.parametrize("name", ["DIAMETER_USER_UNKNOWN", " user_unknown", "User-Unknown"])
def test_a_name_finds_its_results_and_not_their_numbers(name):
    is_sought = results.finder(name)
    assert is_sought(5030, 0) and is_sought(5001, TGPP)
    assert not is_sought(5001, 0) and not is_sought(5030, 193)


def test_a_number_is_any_vendors():
    assert results.finder("5001")(5001, 0) and results.finder("5001")(5001, 193)


@pytest.mark.parametrize("sought", ["", "-1", "5o30", "\u0665", "9" * 5000, "DIAMETER_"])
def test_anything_else_is_refused(sought):
    with pytest.raises(ValueError, match="neither"):
        results.finder(sought)


def test_a_decoded_message_has_the_same_names():
    assert "DIAMETER_PCC_RULE_EVENT (5142)" in describe.render(answer(None, experimental(5142)))
    members = [avp(c.EXPERIMENTAL_RESULT_CODE, 5001), avp(c.VENDOR_ID, 193)]
    for vendors in members, members[:1]:
        text = describe.render(answer(None, avp(c.EXPERIMENTAL_RESULT, vendors)))
        assert "Experimental-Result-Code = 5001" in text
