"""What a running Open5GS 2.8 sent, played again to a proxy with the settings for it."""

from dataclasses import replace

import pytest

from proxy.config.schema import Server, Timeouts
from proxy.core.groups.operator import OperatorCommand
from proxy.wire import codes as c
from tests.interop.open5gs import PCRF, PCSCF, PROXY, REALM, SMF, preset
from tests.interop.test_captures import load
from tests.support.messages import CAPABLE, RELEASE, avp, command_for, rule

OCS = f"ocs.{REALM}"
SCENES = (
    "attach-terminate",
    "audit",
    "default-ctf",
    "gy",
    "pcrf-restart",
    "proxy-restart",
    "rx",
    "smf-restart",
    "stale-address",
)


def kind(message):
    return message.number(c.CC_REQUEST_TYPE)


def select(messages, command, requests, application=c.GX):
    wanted = command, requests, application
    return [m for m in messages if (m.command, m.is_request, m.application) == wanted]


def as_answer_to(request, answer, *avps):
    ids = {"hop_by_hop": request.hop_by_hop, "end_to_end": request.end_to_end}
    return replace(answer, avps=[*answer.avps, *avps], **ids)


def relay(sender, receiver, request, answer, accepting=False):
    """Each arrives as it was sent, but for the request's Route-Record and offer of groups."""
    sender.send(request)
    arrived = receiver.one()
    added = [*arrived.group_avps, avp(c.ROUTE_RECORD, sender.identity)]
    assert arrived == replace(request, hop_by_hop=arrived.hop_by_hop, avps=request.avps + added)
    answer = answer or receiver.answer(request)
    receiver.send(as_answer_to(arrived, answer, *(arrived.group_avps if accepting else [])))
    assert sender.one() == as_answer_to(request, answer)


class Replay:
    """Each side's messages were captured apart, so a test gives their order."""

    def __init__(self, folder, name, pcrf=True):
        self.rig = preset(folder)
        self.of_smf = load(f"open5gs-2.8/{name}.smf.hex")
        self.of_pcrf = load(f"open5gs-2.8/{name}.pcrf.hex") if pcrf else []
        self.ccrs = select(self.of_smf, c.CREDIT_CONTROL, True)
        self.ccas = select(self.of_pcrf, c.CREDIT_CONTROL, False)
        self.raas = select(self.of_smf, c.RE_AUTH, False)
        if pcrf:
            self.pcrf = self.greet(PCRF)
        else:
            self.pcrf = self.rig.connect(PCRF, REALM, applications=[c.GX])
        self.smf = self.greet(SMF)

    def greet(self, name, which=0):
        """With the node's first CER, or a later one. The proxy's own dial is refused."""
        for link, _ in self.rig.core.peers.dials:
            self.rig.core.peers.disconnected(link, "connection refused")
        messages = self.of_smf if name == SMF else self.of_pcrf
        wire = self.rig.accept(name, REALM)
        wire.cea = wire.ask(select(messages, c.CAPABILITIES_EXCHANGE, True, 0)[which])
        assert wire.cea.result == c.SUCCESS
        return wire

    def play(self, *ccrs, accepting=False):
        for ccr in ccrs:
            answers = [a for a in self.ccas if a.end_to_end == ccr.end_to_end]
            relay(self.smf, self.pcrf, ccr, answers[0] if answers else None, accepting)

    def attach(self, count, accepting=False):
        """Returns the sessions."""
        self.play(*self.ccrs[:count], accepting=accepting)
        self.rig.advance(2)
        return [ccr.session for ccr in self.ccrs[:count]]

    def answer_rars(self, seconds, raas=None):
        """With the SMF's next captured answer for that session. Returns the RARs."""
        seen, raas = [], self.raas if raas is None else raas
        for _ in range(seconds):
            self.rig.advance(1)
            while self.smf.inbox:
                seen.append(rar := self.smf.inbox.pop(0))
                raa = next(raa for raa in raas if raa.session == rar.session)
                raas.remove(raa)
                self.smf.send(as_answer_to(rar, raa))
        return seen

    def terminate(self, apn):
        group = f"{PROXY};apn-{apn}".encode()
        self.rig.core.operations.start(OperatorCommand(self.rig.core.tracker, (group,), True, 0.0))

    def outcome(self):
        line = self.rig.core.operations.recent[-1]
        return line["ended"], line["still_up"]


@pytest.mark.parametrize("name", SCENES)
def test_the_smf_hears_of_no_gy_and_its_gx_messages_pass_byte_for_byte(tmp_path, name):
    replay = Replay(tmp_path, name)
    advertised = {int.from_bytes(value) for value in replay.smf.cea.all(c.AUTH_APPLICATION_ID)}
    assert advertised == {c.GX, c.RX}
    replay.play(*replay.ccrs)
    refused = {cca.session for cca in replay.ccas if cca.result != c.SUCCESS}
    ended = {ccr.session for ccr in replay.ccrs if kind(ccr) == c.TERMINATION_REQUEST}
    assert replay.rig.sessions() == {ccr.session for ccr in replay.ccrs} - refused - ended


def test_a_gy_request_that_comes_all_the_same_is_refused(tmp_path):
    replay = Replay(tmp_path, "default-ctf")
    ccr = select(replay.of_smf, c.CREDIT_CONTROL, True, c.GY)[0]
    assert replay.smf.ask(ccr).result == c.UNABLE_TO_DELIVER
    assert replay.pcrf.take() == [] and not replay.rig.table.sessions


def test_a_release_that_the_smf_ignored_leaves_its_session_to_end_by_itself(tmp_path):
    replay = Replay(tmp_path, "attach-terminate")
    sessions = replay.attach(7)
    replay.terminate("ims")
    rars = replay.answer_rars(15, raas=2 * replay.raas)
    assert [RELEASE in rar.avps for rar in rars] == [True, True, False, False]
    assert replay.outcome() == (0, 2) and replay.pcrf.take() == []
    replay.play(*replay.ccrs[7:9])
    assert replay.rig.sessions() == {sessions[n] for n in (0, 2, 4, 5)}


def test_audits_that_the_smf_answers_end_nothing(tmp_path):
    replay = Replay(tmp_path, "audit")
    sessions = replay.attach(2)
    replay.rig.reload(timeouts=Timeouts(idle=5.0))
    assert sorted(rar.session for rar in replay.answer_rars(15)) == sorted(2 * sessions)
    assert replay.rig.sessions() == set(sessions) and replay.pcrf.take() == []


def test_the_smfs_answers_to_copies_make_one_success(tmp_path):
    replay = Replay(tmp_path, "group-rar", pcrf=False)
    sessions, pcrf = replay.attach(3, accepting=True), replay.pcrf
    command = command_for(f"{PROXY};apn-internet")
    for _ in range(6):
        pcrf.send(pcrf.rar(sessions[0], rule("slow"), *command, host=SMF, realm=REALM))
        assert len(replay.smf.inbox) == 1
        assert sorted(rar.session for rar in replay.answer_rars(1)) == sessions
        assert pcrf.one().result == c.SUCCESS


def test_the_pcrfs_answer_to_the_proxys_update_reaches_the_smf_as_a_rar(tmp_path):
    replay = Replay(tmp_path, "proxy-ccru")
    session, pcrf = replay.attach(2, accepting=True)[0], replay.pcrf
    replay.raas *= 2
    pcrf.send(pcrf.rar(session, CAPABLE, host=SMF, realm=REALM))
    replay.answer_rars(1)
    replay.rig.advance(1)
    [update] = [message for message in pcrf.take() if message.is_request]
    cca = next(a for a in replay.ccas if (a.session, kind(a)) == (session, c.UPDATE_REQUEST))
    pcrf.send(as_answer_to(update, cca))
    [push] = replay.answer_rars(1)
    assert push.get(c.QOS_INFORMATION) == cca.get(c.QOS_INFORMATION) is not None
    ending = replay.smf.send(replay.ccrs[2])
    arrived = pcrf.one()
    cca = next(a for a in replay.ccas if a.end_to_end == ending.end_to_end)
    pcrf.send(as_answer_to(arrived, cca))
    assert [m.number(c.CC_REQUEST_NUMBER) for m in (arrived, replay.smf.one())] == [2, 1]


def test_after_a_restart_of_the_proxy_both_nodes_go_on(tmp_path):
    replay = Replay(tmp_path, "proxy-restart")
    sessions = replay.attach(3)
    replay.rig.restart()
    replay.smf, replay.pcrf = replay.greet(SMF, 1), replay.greet(PCRF, 1)
    for wire, messages in (replay.smf, replay.of_smf), (replay.pcrf, replay.of_pcrf):
        dwrs = select(messages, c.DEVICE_WATCHDOG, True, 0)
        assert [wire.ask(dwr).result for dwr in dwrs] == [c.SUCCESS] * 3
    assert sorted(rar.session for rar in replay.answer_rars(15)) == sessions
    replay.play(*replay.ccrs[3:])
    assert len(replay.rig.sessions()) == 3 and "peer_restarts" not in replay.rig.core.node.counts


def test_after_a_restart_of_the_smf_only_an_address_that_is_not_reused_is_given_up(tmp_path):
    replay = Replay(tmp_path, "smf-restart")
    old = replay.attach(3)
    replay.smf.drop()
    replay.smf = replay.greet(SMF, 1)
    replay.play(*replay.ccrs[3:])
    for _ in range(15):
        replay.rig.advance(1)
        replay.smf.answer_all(c.UNKNOWN_SESSION_ID)
        if replay.pcrf.inbox:
            break
    replay.rig.advance(1)
    assert [(ccr.session, kind(ccr)) for ccr in replay.pcrf.answer_all()] == [(old[2], 3)]
    assert replay.rig.sessions() == {ccr.session for ccr in replay.ccrs[3:]}


def test_after_a_restart_of_the_pcrf_the_smf_keeps_its_sessions(tmp_path):
    replay = Replay(tmp_path, "pcrf-restart")
    sessions = replay.attach(3)
    replay.pcrf.drop()
    assert replay.smf.ask(replay.ccrs[3]).result == c.UNABLE_TO_DELIVER
    replay.pcrf = replay.greet(PCRF, 1)
    for _ in range(15):
        replay.rig.advance(1)
        replay.pcrf.answer_all(c.UNKNOWN_SESSION_ID)
    assert replay.smf.take() == [] and replay.rig.sessions() == set(sessions)
    replay.play(*replay.ccrs[5:])
    assert replay.rig.sessions() == {sessions[0], sessions[2], replay.ccrs[5].session}


def test_the_messages_of_a_call_pass_on_rx_and_gx(tmp_path):
    replay = Replay(tmp_path, "rx")
    replay.attach(2)
    pcscf, pcrf = replay.rig.connect(PCSCF, REALM, applications=[c.RX]), replay.pcrf
    results = []
    for message in replay.of_pcrf:
        if message.command == c.RE_AUTH:
            relay(pcrf, replay.smf, message, replay.raas.pop(0))
        elif message.command == c.ABORT_SESSION:
            replay.rig.advance(1)  # past timeouts.settle
            relay(pcrf, pcscf, message, None)
        elif message.application == c.RX:
            request = pcscf.request(message.command, c.RX, message.session, realm=REALM)
            relay(pcscf, pcrf, request, message)
            results.append(message.result)
    assert (results, replay.raas) == ([2001, 2001, 2001, 2001, 5065], [])


def test_gy_sessions_whose_abort_the_smf_refuses_stay_and_report_their_usage(tmp_path):
    replay = Replay(tmp_path, "gy")
    rig = replay.rig
    rig.reload(server=(*rig.config.server, Server(identity=OCS, realm=REALM)))
    ocs = rig.connect(OCS, REALM, applications=[c.GY])
    smf = replay.greet(SMF)
    assert avp(c.AUTH_APPLICATION_ID, c.GY) in smf.cea.avps
    for message in [message for message in replay.of_smf if message.application == c.GY]:
        rig.advance(2)
        if message.is_request:
            relay(smf, ocs, message, None)
        else:
            request = ocs.request(message.command, c.GY, message.session, host=SMF, realm=REALM)
            relay(ocs, smf, request, message)
    assert [session.split(";")[2] for session in rig.sessions()] == ["4"]
    assert rig.rejected_usage == []


def test_a_stale_session_is_forgotten_without_a_ccr_t_for_its_address(tmp_path):
    replay = Replay(tmp_path, "stale-address")
    _, live = replay.attach(2)
    replay.rig.reload(timeouts=Timeouts(idle=10.0))
    replay.answer_rars(15)
    assert (list(replay.rig.table.sessions), replay.pcrf.take()) == ([live.encode()], [])
