import pytest

from proxy.config.schema import Address, Application, Client, Server
from proxy.wire import codes as c
from tests.support.messages import avp, parse
from tests.support.rig import PCRF, PGW, PROXY, Rig

S6A = 16777251


def vendor_specific(application):
    members = [avp(c.VENDOR_ID, c.VENDOR_3GPP), avp(c.AUTH_APPLICATION_ID, application)]
    return avp(c.VENDOR_SPECIFIC_APPLICATION_ID, members)


def greet(rig, *avps, identity=PGW, applications=()):
    wire = rig.accept(identity)
    cer = wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(applications), *avps)
    return wire, wire.ask(cer)


@pytest.mark.parametrize(
    "avps",
    [
        [avp(c.AUTH_APPLICATION_ID, n) for n in (S6A, 99, c.GX)],
        [vendor_specific(S6A), vendor_specific(c.GX)],
        [avp(c.AUTH_APPLICATION_ID, c.RELAY)],
        [avp(c.ACCT_APPLICATION_ID, c.RELAY)],
    ],
    ids=["last among unknown", "vendor-specific", "relay", "relay as accounting"],
)
def test_one_common_application_opens_the_link(avps):
    wire, cea = greet(Rig(), *avps)
    assert (cea.result, wire.closed) == (c.SUCCESS, False)


def test_no_common_application_gets_5010():
    wire, cea = greet(Rig(), vendor_specific(S6A))
    assert (cea.result, cea.flags, wire.closed) == (c.NO_COMMON_APPLICATION, 0, True)
    assert cea.get(c.HOST_IP_ADDRESS) and cea.get(c.PRODUCT_NAME) and str(c.GX) in cea.error


def test_each_application_is_advertised_by_id_and_gx_in_both_forms():
    rig = Rig(application=(Application(id=S6A, vendor=c.VENDOR_3GPP),))
    rig.connect(PCRF, applications=[S6A])
    _, cea = greet(rig, applications=[S6A])
    assert {int.from_bytes(v) for v in cea.all(c.AUTH_APPLICATION_ID)} == {1, 4, c.GX, S6A}
    nested = [parse(run) for run in cea.all(c.VENDOR_SPECIFIC_APPLICATION_ID)]
    assert nested == [parse(vendor_specific(n).data) for n in (c.GX, S6A)]
    assert cea.all(c.SUPPORTED_VENDOR_ID) == [c.VENDOR_3GPP.to_bytes(4)]


@pytest.mark.parametrize(
    ("configured", "sent"),
    [((), b"\0\1\x7f\0\0\1"), (("2001:db8::1",), b"\0\2\x20\x01\x0d\xb8" + bytes(11) + b"\1")],
)
def test_host_ip_address_is_the_connections_unless_overridden(configured, sent):
    rig = Rig(client=(Client(identity=PGW, host_ip_addresses=configured),))
    assert greet(rig, applications=[c.GX])[1].all(c.HOST_IP_ADDRESS) == [sent]


@pytest.mark.parametrize(
    ("offered", "result"), [((), 2001), ((0,), 2001), ((0, 1), 2001), ((1,), c.NO_COMMON_SECURITY)]
)
def test_only_a_sole_offer_of_inband_tls_is_refused(offered, result):
    avps = [avp(c.INBAND_SECURITY_ID, n) for n in offered]
    assert greet(Rig(), *avps, applications=[c.GX])[1].result == result


@pytest.mark.parametrize(
    "identity", ["stranger.example.net", PROXY, "pgw" + "x" * 300 + ".example.net"]
)
def test_only_configured_peers_get_in(identity):
    wire, cea = greet(Rig(), identity=identity, applications=[c.GX])
    assert (cea.result, cea.flags, wire.closed) == (c.UNKNOWN_PEER, c.ERROR, True)
    assert "not a configured peer" in cea.error


def test_identities_are_compared_without_case_and_forwarded_as_they_came():
    rig = Rig(client=(Client(identity="String"),))
    pgw, pcrf = rig.connect("sTRING", realm="Odd_Realm"), rig.connect(PCRF.upper())
    pgw.send(pgw.ccr("s", 1, 0, host="Pcrf1.Example.Net", realm="EXAMPLE.net"))
    seen = pcrf.one()
    assert (seen.text(c.ORIGIN_HOST), seen.text(c.ROUTE_RECORD)) == ("sTRING", "sTRING")
    assert seen.text(c.DESTINATION_HOST) == "Pcrf1.Example.Net"


def test_a_cer_without_origin_host_gets_5005():
    wire = Rig().accept(PGW)
    cea = wire.ask(wire.common(c.CAPABILITIES_EXCHANGE).without(c.ORIGIN_HOST))
    assert (cea.result, wire.closed) == (c.MISSING_AVP, True)
    assert parse(cea.get(c.FAILED_AVP))[0].key == c.ORIGIN_HOST


def test_a_refused_cer_is_logged_and_dialled_again():
    rig = Rig(server=(Server(identity=PCRF, connect=Address("127.0.0.1", 1)),))
    wire = rig.dialled(PCRF)
    wire.send(wire.answer(wire.one(), 5012, avp(c.ERROR_MESSAGE, "already connected")))
    assert wire.closed
    assert "5012 already connected" in rig.events("peer unreachable")[0]["reason"]
    rig.advance(1)
    assert rig.dialled(PCRF).one().command == c.CAPABILITIES_EXCHANGE
