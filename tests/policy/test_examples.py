"""Each file in policies/ does what its comments say."""

from pathlib import Path

import pytest

from proxy.config import policy_file
from proxy.config.schema import Server
from proxy.wire import avp, codes
from tests.support import calls, messages, rig
from tests.support.policy import CONTEXT, IDENTITY, ccr, groups_of, short

FOLDER = Path(__file__).parents[2] / "policies"
VENDOR = 32473 << 32
GOLD = avp.encode(VENDOR | 1, avp.unsigned(VENDOR | 2, 3))
QCI_5 = avp.encode(codes.TGPP | 1049, avp.unsigned(codes.TGPP | 1028, 5))
GROUPING = [
    ("by-apn", ccr(apn="Internet.mnc001.mcc001.gprs"), {"internet"}),
    ("by-apn", ccr(apn="sos"), {"voice"}),
    ("by-apn", ccr(apn="acme.corp.example.net"), {"corp-acme.corp.example.net"}),
    ("by-apn", ccr(apn="iot-gas", address="198.51.100.7"), {"meters"}),
    ("by-apn", ccr(apn="iot-test", address="198.51.100.7"), set()),
    ("by-apn", ccr(apn="iot-gas", address="192.0.2.7"), set()),
    ("roaming-and-rat", ccr(imsi="001011", plmn="00101", rat=1006), {"rat-NR"}),
    ("roaming-and-rat", ccr(imsi="001011", plmn="99970"), {"visiting-99970"}),
    ("roaming-and-rat", ccr(imsi="001011"), set()),
    ("roaming-and-rat", ccr(imsi="999711", plmn="00101"), {"partner-a"}),
    ("roaming-and-rat", ccr(rat=1001), {"rat-GERAN", "legacy-radio"}),
    ("canary", ccr(imsi="001010000000002", apn="ims"), {"canary"}),
    ("vendor-avps", ccr(GOLD), {"tier-GOLD"}),
    ("vendor-avps", ccr(QCI_5), {"signalling"}),
]


def example(name):
    return policy_file.load(FOLDER / f"{name}.toml", IDENTITY)


def test_no_example_goes_untested():
    tested = {name for name, _, _ in GROUPING} | {
        "translation",
        "permissions",
        "routes",
        "rewrites",
    }
    assert {path.stem for path in FOLDER.glob("*.toml")} == tested


@pytest.mark.parametrize(("name", "request_", "expected"), GROUPING)
def test_grouping(name, request_, expected):
    assert groups_of(example(name), request_) == expected


def test_partner_gateways():
    context = CONTEXT._replace(realm=b"partner.example.org")
    assert groups_of(example("roaming-and-rat"), ccr(), context) == {"partner-gateways"}


def test_the_canary_is_a_twentieth():
    policy = example("canary")
    found = [groups_of(policy, ccr(apn="internet", session=b"s;%d" % n)) for n in range(2000)]
    assert 70 < found.count({"canary", "internet"}) < 130
    assert all("internet" in groups for groups in found)


@pytest.mark.parametrize(
    ("towards", "group", "expected"),
    [
        ("to_server", b"a.pgw.example.net;gold", {"premium"}),
        ("to_server", b"B.PGW.example.net;gold", {"premium"}),
        ("to_server", b"a.pgw.example.net;Gold", {"a.pgw.example.net;Gold"}),
        ("to_server", b"nas.example.net;gold", {"nas.example.net;gold"}),
        ("to_server", b"nas.example.net;family", {"shared-quota", "parental-control"}),
        ("to_server", b"a.pgw.example.net;linecard-3", set()),
        ("to_client", b"pcrf1.example.net;tariff-2041", {"night-rate"}),
        ("to_client", b"pcrf1.example.net;1;2", set()),
        ("to_client", b"pcrf2.example.net;family", {"pcrf2.example.net;family"}),
    ],
)
def test_translation(towards, group, expected):
    assert short(getattr(example("translation"), towards)(group)) == expected


PCRF, PGW = "pcrf1.example.net", "a.pgw.example.net"


@pytest.mark.parametrize(
    ("sender", "application", "command", "ends", "groups", "sessions", "reason"),
    [
        (PCRF, codes.GX, 258, False, ["internet"], 10**6, None),
        (PCRF, codes.GX, 258, True, ["canary", "trial-1"], 10_000, None),
        (PCRF, codes.GX, 258, True, ["canary"], 10_001, "may command at most 10000"),
        (PCRF, codes.GX, 274, True, ["canary", "internet"], 1, "to group x;internet"),
        (PCRF, codes.GY, 258, False, ["internet"], 1, "to group x;internet"),
        (PGW, codes.NASREQ, 275, True, ["linecard-3"], 1, None),
        (PGW, codes.NASREQ, 265, False, ["linecard-3"], 1, "may not send a group AAR"),
        ("ocs.example.net", codes.GY, 258, False, ["canary"], 1, "may not send group commands"),
    ],
)
def test_permissions(sender, application, command, ends, groups, sessions, reason):
    ids = tuple(f"x;{name}".encode() for name in groups)
    policy = example("permissions")
    refusal = policy.permit(sender.encode(), application, command, ends, ids, sessions, 0.0)
    if reason is None:
        assert refusal is None
    else:
        assert refusal.result == 5003
        assert refusal.reason.endswith(reason)


def test_routes():
    names = "pcrf1.example.net", "pcrf-iot1.example.net", "pcrf.partner.example.org"
    servers = [Server(identity=names[0]), Server(identity=names[1], priority=2)]
    servers.append(Server(identity=names[2], priority=2, pool="partner-pcrfs"))
    policy = policy_file.load(FOLDER / "routes.toml", IDENTITY, servers)
    proxy = rig.Rig(policy, server=tuple(servers))
    pcrfs, pgw = list(map(proxy.connect, names)), proxy.connect(rig.PGW)
    for at, (imsi, apn) in enumerate([("1", "internet"), ("2", "iot-gas"), ("5", "iot-gas")]):
        said = calls.identity(f"00101{imsi}000000007"), calls.apn(apn)
        pgw.send(pgw.ccr(f"s{at}", codes.INITIAL_REQUEST, 0, *said))
        assert pcrfs[at].one().session == f"s{at}"


def test_rewrites():
    net, rat = calls.Network(example("rewrites")), codes.TGPP | 1032
    rates = [messages.avp(codes.TGPP | code, 1000) for code in (1040, 2848)]
    for at, expected in enumerate([1004, 1006]):
        where = {"realm": "old.example.net", "host": net.pcrfs[at].identity}
        request = net.pgw.ccr(f"s{at}", 1, 0, messages.avp(rat, 1006), **where)
        net.through(net.pgw, request, messages.avp(codes.QOS_INFORMATION, rates))
        assert net.seen.text(codes.DESTINATION_REALM) == "example.net"
        assert net.seen.number(rat) == expected
        assert messages.parse(net.answer.get(codes.QOS_INFORMATION)) == rates[:1]
