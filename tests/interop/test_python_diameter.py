"""The main job, with python-diameter as the PCEF."""

import json
import subprocess
import sys
from pathlib import Path

from proxy.wire import codes as c
from tests.support.messages import GROUP_KEYS, JOIN, command_for, rule
from tests.support.process import Proxy, until
from tests.support.rig import INTERNET, PCRF, PGW

COUNT = 200


def serve(pcrf, request_type):
    sessions = []
    for _ in range(COUNT):
        request = pcrf.one()
        assert request.number(c.CC_REQUEST_TYPE) == request_type
        pcrf.send(pcrf.accept(request))
        sessions.append(request.session)
    return sessions


def test_one_group_rar_reaches_each_of_200_sessions_once(tmp_path):
    output = tmp_path / "pcef.jsonl"
    with Proxy(tmp_path) as proxy, output.open("w") as lines:
        pcrf = proxy.connect(PCRF)
        command = [sys.executable, Path(__file__).with_name("pcef.py"), str(proxy.port), str(COUNT)]
        pcef = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=lines)
        try:
            sessions = serve(pcrf, c.INITIAL_REQUEST)
            until(lambda: proxy.status()["sessions"] == COUNT, "the sessions to open")
            rar = pcrf.rar(sessions[0], rule("slow"), *command_for(INTERNET), host=PGW)
            answer = pcrf.ask(rar)
            assert (answer.result, answer.infos) == (c.SUCCESS, {INTERNET: JOIN})
            pcef.stdin.close()
            assert serve(pcrf, c.TERMINATION_REQUEST) == sessions
            until(lambda: output.read_text().count('"CCA"') == 2 * COUNT, "the last CCA")
        finally:
            pcef.kill()
            pcef.wait()
        assert pcrf.poll() == [] and proxy.status()["sessions"] == 0
    seen = [json.loads(line) for line in output.read_text().splitlines()]
    rars = [message for message in seen if message["kind"] == "RAR"]
    assert len(set(sessions)) == COUNT
    assert sorted(rar["session"] for rar in rars) == sorted(sessions)
    assert all(c.CHARGING_RULE_INSTALL - c.TGPP in rar["avps"] for rar in rars)
    assert {message["result"] for message in seen if message["kind"] == "CCA"} == {c.SUCCESS}
    assert not any(code in GROUP_KEYS for message in seen for code in message["avps"])
