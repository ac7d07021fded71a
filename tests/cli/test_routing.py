"""What a running proxy shows of bindings, routes, rewrites and overload reports."""

import contextlib

import pytest

from proxy.wire import codes as c
from tests.core.relay.test_doic import load, olr
from tests.support.calls import BOTH, aar, address, identity
from tests.support.lab import Lab, Robot, Server
from tests.support.rig import PCRF, PCRF2
from tests.support.scrape import Scrape

TABLES = f"""
[[client]]
identity = "p[gc]*.example.net"
[[server]]
identity = "{PCRF}"
applications = ["gx"]
[[server]]
identity = "{PCRF2}"
overload_control = true
applications = ["gx", "rx"]
"""
POLICY = f"""
[[route]]
name = "voice"
match.apn = "ims"
servers = "{PCRF2}"
[[rewrite]]
name = "mark"
towards = "server"
match.application = "gx"
set.Class = "x"
"""
IMSI = "001010000000001"


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path, tables=TABLES, policy=POLICY) as lab, contextlib.ExitStack() as stack:
        lab.second = Server(lab.connect(PCRF2, applications=BOTH), aware=False)
        stack.callback(lab.second.close)
        lab.af = Robot(lab.connect("pcscf.example.net", applications=[c.RX]))
        stack.callback(lab.af.close)
        yield lab


def test_a_ues_calls_are_listed_with_it_and_hits_are_counted(lab):
    [gx] = lab.pgw.open("ims", 1, address("10.0.0.1"), identity(IMSI))
    lab.pgw.open("ims", 1, address("10.0.0.2"))
    lab.af.ask(*[aar(lab.af, f"call{n}", address(f"10.0.0.{n}")) for n in (1, 2)])
    for option in ("--imsi", IMSI), ("--address", "10.0.0.1"):
        found = {s["id"]: (s["application"], s["server"]) for s in lab.json("sessions", *option)}
        assert found == {gx: ("gx", PCRF2), "call1": ("rx", PCRF2)}
    status, samples = lab.json("status"), Scrape(lab.get("/metrics")[1])
    assert (status["routes"], status["rewrites"]) == ({"voice": 2}, {"mark": 2})
    assert samples("route_hits_total", route="voice") == 2
    assert samples("rewrite_hits_total", rewrite="mark") == 2


def test_a_report_shows_in_peers_the_metrics_and_the_log(lab):
    pcrf = lab.second
    pcrf.serve = lambda request: [pcrf.answer(request, 2001, olr(40, 1, 600), load(13107, PCRF2))]
    lab.pgw.open("ims")
    [peer] = [peer for peer in lab.json("peers") if peer["identity"] == PCRF2]
    [report] = peer["overload"]
    assert (report["application"], report["about"], report["reduction"]) == ("gx", PCRF2, 40)
    assert peer["load"] == 0.8 and "40%" in lab.run("peers").stdout
    samples = Scrape(lab.get("/metrics")[1])
    assert samples("peer_overload_reduction_ratio", peer=PCRF2) == 0.4
    assert samples("peer_load_ratio", peer=PCRF2) == pytest.approx(0.8)
