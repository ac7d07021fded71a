"""What a group command costs the server, with a real process and 1,000 NASREQ sessions."""

import pytest

from proxy.wire import codes as c
from tests.core.groups.scene import FILTER, IMS, ids
from tests.support.messages import ALL_GROUPS, JOIN, PER_GROUP, avp, command_for
from tests.support.process import PEERS, Proxy, until
from tests.support.rig import INTERNET, PCRF, PGW

SESSIONS = sorted(f"{PGW};{n}" for n in range(1000))
# On a busy machine, no follow-up may be given up on.
PATIENT = f'{PEERS}\n[timeouts]\nrequest = "30s"\nhold = "30s"\ngrace = "30s"\n'


@pytest.fixture
def network(tmp_path):
    with Proxy(tmp_path, PATIENT) as proxy:
        nas, server = proxy.connect(PGW), proxy.connect(PCRF)
        for n, session in enumerate(SESSIONS):
            nas.send(nas.aar(session, avp(c.CALLED_STATION_ID, "ims" if n % 2 else "internet")))
        server.send(*map(server.accept, server.many(len(SESSIONS))))
        assert {answer.result for answer in nas.many(len(SESSIONS))} == {c.SUCCESS}
        yield proxy, nas, server
        # Whatever else the proxy had sent would come before the answer to this.
        for peer in nas, server:
            assert peer.ask(peer.common(c.DEVICE_WATCHDOG)).command == c.DEVICE_WATCHDOG
            peer.close()


def obey(nas, command, follow_up):
    """Answers each copy and follows it up. Returns the answers that come meanwhile."""
    reached, answers = [], []
    while len(reached) < len(SESSIONS):
        message = nas.one()
        assert not message.group_avps
        if message.is_request:
            assert message.command == command
            reached.append(message)
            nas.send(nas.answer(message), follow_up(message.session))
        else:
            answers.append(message)
    assert ids(reached) == SESSIONS
    return answers


def test_a_group_rar_with_all_groups_costs_the_server_two_exchanges(network):
    _, nas, server = network
    command = command_for(INTERNET, IMS, action=ALL_GROUPS)
    server.send(server.rar(SESSIONS[0], *command, application=c.NASREQ, host=PGW))
    assert obey(nas, c.RE_AUTH, nas.aar) == []

    raa, aar = server.many(2)
    assert (raa.command, raa.result) == (c.RE_AUTH, c.SUCCESS)
    assert (aar.command, aar.infos) == (c.AA, {INTERNET: JOIN, IMS: JOIN})
    server.send(server.accept(aar, FILTER))

    answers = nas.many(len(SESSIONS))
    assert ids(answers) == SESSIONS
    assert all(answer.result == c.SUCCESS and FILTER in answer.avps for answer in answers)


def test_a_group_asr_with_per_group_over_two_groups_costs_the_server_three(network):
    proxy, nas, server = network
    server.send(server.asr(SESSIONS[0], *command_for(INTERNET, IMS, action=PER_GROUP), host=PGW))
    answers = obey(nas, c.ABORT_SESSION, nas.str)
    answers += nas.many(len(SESSIONS) - len(answers))
    assert ids(answers) == SESSIONS and {answer.result for answer in answers} == {c.SUCCESS}

    asa = server.one()
    assert (asa.command, asa.result) == (c.ABORT_SESSION, c.SUCCESS)
    ended = []
    for _ in range(2):
        termination = server.one()
        ended.append((termination.command, *termination.infos))
        server.send(server.accept(termination))
    assert sorted(ended) == [(c.SESSION_TERMINATION, IMS), (c.SESSION_TERMINATION, INTERNET)]
    until(lambda: proxy.status()["sessions"] == proxy.status()["groups"] == 0, "an empty table")
