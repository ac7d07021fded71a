"""Which applications are advertised to whom."""

import pytest

from proxy.config.schema import Address, Client, Server
from proxy.wire import codes as c
from tests.support.messages import REALM, avp, parse
from tests.support.rig import PCRF, PCRF2, PGW, PGW2, Rig

S6B = 16777272
EVERYTHING = c.GX, c.GY, c.NASREQ, c.RX, S6B
HERE = Address("127.0.0.1", 3868)


def server(name=PCRF, **settings):
    return Server(identity=name, realm=REALM, **settings)


def fresh(*servers, **settings):
    return Rig(new=True, server=servers or (server(),), **settings)


def vendors_form(application):
    members = [avp(c.VENDOR_ID, c.VENDOR_3GPP), avp(c.AUTH_APPLICATION_ID, application)]
    return avp(c.VENDOR_SPECIFIC_APPLICATION_ID, members)


def listed(message, key=c.AUTH_APPLICATION_ID):
    nested = [a for run in message.all(c.VENDOR_SPECIFIC_APPLICATION_ID) for a in parse(run)]
    return {int.from_bytes(a.data) for a in message.avps + nested if a.key == key}


def greet(rig, name, applications, *avps):
    wire = rig.accept(name)
    cer = wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(applications), *avps)
    return wire, wire.ask(cer)


def heard(rig, applications=EVERYTHING):
    """What a gateway that connects now is told."""
    wire, cea = greet(rig, PGW2, applications)
    assert cea.result == c.SUCCESS
    wire.drop()
    return listed(cea)


@pytest.mark.parametrize("served", [{c.GX}, {c.GY}, {c.NASREQ}, {c.GX, c.RX}, {S6B}])
def test_a_client_hears_of_what_the_server_serves_and_nothing_else(served):
    rig = fresh()
    rig.connect(PCRF, applications=served)
    assert heard(rig) == served


def test_it_hears_of_what_any_of_several_servers_serves():
    rig = fresh(server(), server(PCRF2))
    rig.connect(PCRF, applications=[c.GX])
    assert heard(rig) == {c.GX}
    rig.connect(PCRF2, applications=[c.GY])
    assert heard(rig) == {c.GX, c.GY}


def test_a_client_that_starts_first_hears_of_gx_alone_and_keeps_its_link():
    rig = fresh()
    pgw, cea = greet(rig, PGW, [c.GY, c.GX])
    assert listed(cea) == {c.GX}
    pcrf = rig.connect(PCRF, applications=[c.GX, c.RX])
    assert rig.open(pgw, pcrf, "s").result == c.SUCCESS


@pytest.mark.parametrize("served", [{c.GY}, {c.GX, c.GY}])
def test_a_client_that_started_first_connects_again_if_it_was_told_wrong(served):
    rig = fresh()
    pgw = rig.connect(PGW)
    rig.connect(PCRF, applications=served)
    assert pgw.closed and heard(rig) == served
    assert [event["peer"] for event in rig.events("applications changed")] == [PGW]


def test_the_applications_setting_speaks_for_a_server_that_is_yet_to_come():
    assert heard(fresh(server(applications=(c.GY, c.RX)))) == {c.GY, c.RX}


@pytest.mark.parametrize("offered", [(c.GX, c.GY), (c.RELAY,)])
def test_the_applications_setting_narrows_what_a_server_offers(offered):
    rig = fresh(server(applications=(c.GX,)))
    rig.connect(PCRF, applications=offered)
    assert heard(rig) == {c.GX}


def test_a_client_is_dialled_only_once_a_new_server_has_spoken():
    rig = fresh(server(connect=HERE), client=(Client(identity=PGW, connect=HERE),))
    pcrf = rig.dialled(PCRF)
    rig.advance(1)
    assert rig.core.peers.dials == []
    pcrf.send(pcrf.answer(pcrf.one(), c.SUCCESS, *pcrf.capabilities([c.GY])))
    assert listed(rig.dialled(PGW).one()) == {c.GY}


def test_a_server_that_cannot_be_reached_does_not_keep_a_client_from_being_dialled():
    rig = fresh(server(connect=HERE), client=(Client(identity=PGW, connect=HERE),))
    rig.dialled(PCRF).drop()
    assert listed(rig.dialled(PGW).one()) == {c.GX}


@pytest.mark.parametrize("served", [{c.GX}, {c.GY}, {c.GX, c.GY, c.RX, S6B}])
def test_what_a_server_serves_outlives_its_link_and_a_restart_of_the_proxy(served):
    rig = fresh()
    rig.connect(PCRF, applications=served).drop()
    assert heard(rig) == served
    rig.restart()
    assert heard(rig) == served
    pgw = rig.connect(PGW, applications=EVERYTHING)
    rig.connect(PCRF, applications=served)
    assert not pgw.closed


@pytest.mark.parametrize(("before", "after"), [({c.GX}, {c.GX, c.GY}), ({c.GX, c.GY}, {c.GX})])
def test_a_server_that_changes_costs_only_the_clients_concerned_a_new_link(before, after):
    rig = fresh()
    pcrf = rig.connect(PCRF, applications=before)
    both, gx = rig.connect(PGW), rig.connect("pgw3.example.net", applications=[c.GX])
    rig.open(both, pcrf, "s")
    pcrf.drop()
    rig.connect(PCRF, applications=after)
    assert (both.closed, gx.closed, heard(rig), rig.sessions()) == (True, False, after, {"s"})
    rig.restart()
    assert heard(rig) == after


def test_a_request_in_flight_is_answered_before_its_link_is_opened_anew():
    rig = fresh(server(), server(PCRF2))
    pcrf, pgw = rig.connect(PCRF, applications=[c.GX]), rig.connect(PGW)
    pgw.send(pgw.ccr("s", c.INITIAL_REQUEST, 0))
    rig.connect(PCRF2, applications=[c.GY])
    pcrf.answer_all()
    assert pgw.one().result == c.SUCCESS
    rig.advance(10)
    assert pgw.closed


def test_a_server_that_is_taken_out_of_the_configuration_takes_its_applications_along():
    rig = fresh(server(), server(PCRF2))
    rig.connect(PCRF, applications=[c.GX])
    rig.connect(PCRF2, applications=[c.GY])
    pgw = rig.connect(PGW)
    rig.reload(server=(server(),))
    assert pgw.closed and heard(rig) == {c.GX}


def test_a_reload_that_changes_no_application_keeps_the_links():
    rig = fresh()
    pcrf, pgw = rig.connect(PCRF, applications=[c.GX]), rig.connect(PGW)
    rig.reload(server=(server(weight=2), server(PCRF2)))
    assert not pgw.closed and not pcrf.closed


@pytest.mark.parametrize("application", [c.RX, S6B])
def test_any_application_of_a_server_is_advertised_in_both_forms_and_relayed(application):
    rig = fresh()
    pcrf, cea = greet(rig, PCRF, [c.GX], vendors_form(application))
    assert application in listed(cea)
    af, cea = greet(rig, PGW, [application])
    assert {vendors_form(application), avp(c.AUTH_APPLICATION_ID, application)} <= set(cea.avps)
    af.send(af.aar("call", application=application))
    assert [request.application for request in pcrf.answer_all()] == [application]
    assert af.one().result == c.SUCCESS
    pcrf.send(pcrf.asr("call", application=application, host=PGW))
    assert af.one().command == c.ABORT_SESSION


def test_a_dialled_server_is_offered_rx():
    assert listed(fresh(server(connect=HERE)).dialled(PCRF).one()) >= {c.GX, c.GY, c.RX}


def test_an_accounting_application_is_advertised_as_one():
    rig = fresh()
    accounting = avp(c.ACCT_APPLICATION_ID, c.BASE_ACCOUNTING)
    greet(rig, PCRF, [c.GX], accounting)
    _, cea = greet(rig, PGW, [], accounting)
    assert (cea.result, listed(cea)) == (c.SUCCESS, {c.GX})
    assert listed(cea, c.ACCT_APPLICATION_ID) == {c.BASE_ACCOUNTING}


def test_a_client_of_an_application_that_nobody_serves_gets_5010():
    rig = fresh()
    rig.connect(PCRF, applications=[c.GX])
    assert greet(rig, PGW, [c.GY])[1].result == c.NO_COMMON_APPLICATION


def test_an_rx_client_may_start_before_its_server():
    rig = fresh()
    af, cea = greet(rig, PGW, [c.RX])
    assert cea.result == c.SUCCESS
    rig.connect(PCRF, applications=[c.GX, c.RX])
    assert not af.closed


def test_a_relay_serves_whatever_a_client_asks_for():
    rig = fresh()
    rig.connect(PCRF, applications=[c.RELAY])
    assert heard(rig, [c.GX, S6B]) == {c.GX, c.GY, c.NASREQ, S6B}


def test_a_client_that_is_a_relay_hears_only_of_what_is_served():
    rig = fresh()
    rig.connect(PCRF, applications=[c.GX, c.RX])
    assert heard(rig, [c.RELAY]) == {c.GX, c.RX}
