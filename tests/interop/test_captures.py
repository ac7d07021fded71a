"""Real traffic through the running proxy."""

import socket
from dataclasses import replace

import pytest

from proxy.wire import codes as c
from tests.support import needs
from tests.support.messages import JOIN, Msg, avp, command_for, rule
from tests.support.process import PATIENCE, Proxy, Socket, until
from tests.support.rig import PROXY

POLICY = '[[group]]\nname = "all"'
ALL = f"{PROXY};all"
SESSIONS = {
    "magma-gx-32-subscribers.hex": 128,
    "magma-gx-gy-1-subscriber.hex": 14,
    "open5gs-gx-sessions.hex": 40,
    "open5gs-gx-rar.hex": 12,
}


def load(name):
    captured = needs.capture(name)
    messages = [Msg.decode(data) for data in captured]
    assert list(map(bytes, messages)) == captured
    return messages


def origin(message):
    return message.text(c.ORIGIN_HOST), message.text(c.ORIGIN_REALM)


class Exact(Socket):
    """Keeps the bytes as they came, padding and all."""

    def exactly(self):
        head = self._take(4)
        return head + self._take(int.from_bytes(head[1:]) - 4)

    def _take(self, size):
        data = b""
        while len(data) < size:
            data += (chunk := self.sock.recv(size - len(data)))
            assert chunk, "the proxy closed the link"
        return data


class Replay:
    """Every host of a capture, connected to a proxy."""

    def __init__(self, folder, name):
        self.messages = [message for message in load(name) if message.application]
        ccrs = [m for m in self.messages if m.command == c.CREDIT_CONTROL]
        self.client = next(origin(m) for m in ccrs if m.is_request)
        self.servers = {origin(m): m.application for m in ccrs if not m.is_request}
        tables = f'[[client]]\nidentity = "{self.client[0]}"\n'
        for host, _ in self.servers:
            tables += f'[[server]]\nidentity = "{host}"\n'
        self.proxy = Proxy(folder, tables, policy=POLICY)
        self.peers, self.asked, self.offers = {}, {}, 0

    def connect(self):
        served = {host: (application,) for host, application in self.servers.items()}
        for (host, realm), applications in {**served, self.client: (c.GX, c.GY)}.items():
            sock = self.proxy.connect(
                host, realm, applications=applications, origin_state=None
            ).sock
            self.peers[host] = Exact(host, sock, realm)

    def play(self, message, accepting=False):
        sender = self.peers[origin(message)[0]]
        key = message.application, message.end_to_end
        if not message.is_request:
            asker, arrived = self.asked.pop(key)
            avps = message.avps + (arrived.group_avps if accepting else [])
            sender.send(replace(message, hop_by_hop=arrived.hop_by_hop, avps=avps))
            assert asker.exactly() == bytes(message)
            return
        sender.send(message)
        data = self._receiver(message).exactly()
        arrived = Msg.decode(data)
        # RFC 6733 §6.1.9: a new Hop-by-Hop id and a Route-Record. RFC 9390 §4.2.1: the offer.
        added = [*arrived.group_avps, avp(c.ROUTE_RECORD, sender.identity)]
        expected = replace(message, hop_by_hop=arrived.hop_by_hop, avps=message.avps + added)
        assert data == bytes(expected)
        assert not arrived.group_avps or message.number(c.CC_REQUEST_TYPE) == c.INITIAL_REQUEST
        self.offers += bool(arrived.group_avps)
        self.asked[key] = sender, arrived

    def _receiver(self, request):
        if origin(request) != self.client:
            return self.peers[self.client[0]]
        return next(self.peers[s[0]] for s, a in self.servers.items() if a == request.application)


@pytest.mark.parametrize("name", SESSIONS)
def test_each_message_arrives_byte_for_byte(tmp_path, name):
    replay = Replay(tmp_path, name)
    assert len(replay.messages) == SESSIONS[name]
    with replay.proxy as proxy:
        replay.connect()
        for message in replay.messages:
            replay.play(message)
        assert not replay.asked and not any(peer.poll() for peer in replay.peers.values())
        assert replay.offers == len(replay.servers)  # a plain answer shows that it is unaware
        kinds = [m.number(c.CC_REQUEST_TYPE) for m in replay.messages if m.is_request]
        left = kinds.count(c.INITIAL_REQUEST) - kinds.count(c.TERMINATION_REQUEST)
        assert proxy.status()["sessions"] == left


def test_the_32_magma_sessions_take_one_group_rar(tmp_path):
    replay = Replay(tmp_path, "magma-gx-32-subscribers.hex")
    opening, ending = replay.messages[:64], replay.messages[64:]
    sessions = {message.session for message in opening}
    with replay.proxy as proxy:
        replay.connect()
        pcrf, pcef = replay.peers.values()
        for message in opening:
            replay.play(message, accepting=True)
        where = {"host": pcef.identity, "realm": pcef.realm}
        pcrf.send(pcrf.rar(opening[0].session, rule("slow"), *command_for(ALL), **where))
        copies = []
        for _ in range(32):
            copies.append(pcef.one())
            pcef.send(pcef.answer(copies[-1]))
        assert len(sessions) == 32 and {copy.session for copy in copies} == sessions
        assert all(rule("slow") in copy.avps and not copy.group_avps for copy in copies)
        answer = pcrf.one()
        assert (answer.result, answer.infos) == (c.SUCCESS, {ALL: JOIN})
        for message in ending:
            replay.play(message)
        assert pcef.poll() == pcrf.poll() == []
        assert proxy.status()["sessions"] == 0


def captured(command, requests):
    names = [*SESSIONS, *(f"cer-cea-{n}.hex" for n in ("bfx-reject", "dsr-huawei", "one-aaa"))]
    messages = [message for name in names for message in load(name)]
    return [m for m in messages if m.command == command and m.is_request == requests]


def test_each_captured_cer_gets_the_right_answer(tmp_path):
    cers = captured(c.CAPABILITIES_EXCHANGE, True)
    results, links = {}, {}
    server = '[[server]]\nidentity = "pcrf"\napplications = ["gx", "gy"]\n'
    with Proxy(tmp_path, server + '[[client]]\nidentity = "*"') as proxy:
        for cer in cers:
            host = origin(cer)[0]
            links[host] = Socket(host, socket.create_connection(("127.0.0.1", proxy.port)))
            cea = links[host].ask(cer)
            assert (cea.hop_by_hop, cea.end_to_end) == (cer.hop_by_hop, cer.end_to_end)
            results[host.partition(".")[0]] = cea.result
        with pytest.raises(ConnectionError):
            links["hss.embratel.com"].one()
        dpr = captured(c.DISCONNECT_PEER, True)[0]
        assert links[origin(dpr)[0]].ask(dpr).result == c.SUCCESS
    opened = dict.fromkeys(["smf", "mme", "dra", "drasm03c", "009-A-diamrouter-1"], c.SUCCESS)
    assert results == opened | {"hss": c.NO_COMMON_APPLICATION}


def test_each_captured_cea_opens_the_link_or_says_why_not(tmp_path):
    ceas = {origin(cea)[0]: cea for cea in captured(c.CAPABILITIES_EXCHANGE, False)}
    refusals = {
        "dra01.nakamobile.net": f"5012 {ceas['dra01.nakamobile.net'].error}",
    }
    listeners = {host: socket.create_server(("127.0.0.1", 0)) for host in ceas}
    tables = "".join(
        f'[[server]]\nidentity = "{host}"\nconnect = "127.0.0.1:{listener.getsockname()[1]}"\n'
        for host, listener in listeners.items()
    )
    assert len(ceas) == 5
    with Proxy(tmp_path, tables) as proxy:
        for host, listener in listeners.items():
            with listener:
                listener.settimeout(PATIENCE)
                peer = Socket(host, listener.accept()[0])
                cer = peer.one()
                peer.send(replace(ceas[host], hop_by_hop=cer.hop_by_hop, end_to_end=cer.end_to_end))
                if host in refusals:
                    with pytest.raises(ConnectionError):
                        peer.one()
                    until(lambda h=host: refusals[h] in proxy.log.read_text(), refusals[host])
                    listener.accept()[0].close()  # it keeps dialling
                elif host.startswith(("ehrpd", "hss")):  # each has an application of its own
                    with pytest.raises(ConnectionError):
                        peer.one()
                    again = Socket(host, listener.accept()[0]).one()
                    assert set(again.avps) > set(cer.avps)
                else:
                    assert peer.ask(peer.common(c.DEVICE_WATCHDOG)).result == c.SUCCESS
