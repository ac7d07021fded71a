"""An SMF and a PCRF that behave as those of Open5GS 2.8 do, and the proxy between them.

They run on virtual time, so the addresses in the proxy's configuration are never dialled.
"""

import itertools

import msgspec
from click.testing import CliRunner

from proxy.cli.main import main
from proxy.config import reader
from proxy.wire import codes as c
from tests.support.messages import Host, avp, experimental, parse, rule
from tests.support.rig import Rig

REALM = "localdomain"
PROXY, SMF, PCRF, PCSCF = (f"{name}.{REALM}" for name in ("proxy", "smf", "pcrf", "pcscf"))
IP_CAN_SESSION_NOT_AVAILABLE = 5065
STEP = 0.02  # one round trip


def preset(folder, **changes):
    """A rig with the files that `dgproxy init --for open5gs` writes."""
    result = CliRunner().invoke(main, ["init", "--for", "open5gs", str(folder)])
    assert result.exit_code == 0, result.output
    config = reader.load(folder / "dgproxy.toml")[0]
    settings = msgspec.structs.asdict(config) | {"policy": config.policy.read_text()}
    return Rig(**settings | {"new": True, "settle": config.timeouts.settle} | changes)


class FreeDiameter(Host):
    """After a broken link, it drops what it is sent until three watchdog rounds are through."""

    applications = ()

    def __init__(self, rig, identity):
        super().__init__(identity, REALM)
        self.rig = rig
        self.wire = None
        self.origin_state = int(rig.now)
        self.advertised = set()  # by the proxy
        self.watchdogs_due = 0
        self.dropped = []
        self.waiting = {}  # what to do with the answer, by Hop-by-Hop id

    def is_open(self):
        return bool(self.advertised) and not self.wire.closed and not self.watchdogs_due

    def step(self):
        if self.wire is None or self.wire.rig.wires.get(self.wire.link) is None or self.wire.closed:
            self._listen()
            return
        for message in self.wire.take():
            if message.command == c.CAPABILITIES_EXCHANGE:
                self._greet(message)
            elif message.command == c.DEVICE_WATCHDOG:
                self.watchdogs_due -= 1
                self._watch()
            elif self.watchdogs_due:
                self.dropped.append(message)
            elif message.is_request:
                self.serve(message)
            else:
                self.waiting.pop(message.hop_by_hop)(message)

    def ask(self, request, then=lambda answer: None):
        self.waiting[request.hop_by_hop] = then
        self.wire.send(request)

    def serve(self, request):
        raise NotImplementedError

    def _listen(self):
        if self.advertised:
            self.advertised, self.watchdogs_due = set(), 3
        dials = self.rig.core.peers.dials
        if any(peer.identity == self.identity and not link.closed for link, peer in dials):
            self.wire = self.rig.dialled(self.identity)

    def _greet(self, cer):
        self.advertised = {int.from_bytes(value) for value in cer.all(c.AUTH_APPLICATION_ID)}
        own = self.capabilities(self.applications, self.origin_state)
        self.wire.send(self.answer(cer, c.SUCCESS, *own))
        self._watch()

    def _watch(self):
        if self.watchdogs_due:
            self.wire.send(self.common(c.DEVICE_WATCHDOG))


class Smf(FreeDiameter):
    applications = c.GX, c.GY
    RACE = 0.1  # for which it denies a session after its CCA-I
    MANY_RARS = 8

    def __init__(self, rig):
        super().__init__(rig, SMF)
        self.sessions = {}  # of each attached UE
        self.rules = {}  # of each session
        self.rejected = []
        self.denied = []
        self.aborted = False
        self._known_from = {}
        self._serials = itertools.count(1)

    def step(self):
        inbox = self.wire.inbox if self.wire else []
        self.aborted |= len([m for m in inbox if m.command == c.RE_AUTH]) >= self.MANY_RARS
        if not self.aborted:
            super().step()

    def attach(self, ue, apn="internet"):
        """A UE that is attached already loses its old session, with no CCR-T."""
        self.rules.pop(self.sessions.pop(ue, None), None)
        session, results = f"{SMF};{self.origin_state};{next(self._serials)}", []
        applications = [a for a in self.applications if a == c.GX or a in self.advertised]

        def answered(answer):
            results.append(answer.result)
            if results == [c.SUCCESS] * len(applications):
                self.sessions[ue], self.rules[session] = session, set()
                self._known_from[session] = self.rig.now + self.RACE
            elif len(results) == len(applications):
                self.rejected.append(ue)

        for application in applications:
            name = session if application == c.GX else f"{session};gy"
            avps = avp(c.CALLED_STATION_ID, apn), address(ue)
            where = {"application": application, "realm": REALM}
            self.ask(self.ccr(name, c.INITIAL_REQUEST, 0, *avps, **where), answered)

    def detach(self, ue):
        session = self.sessions.pop(ue)
        del self.rules[session]
        self.ask(self.ccr(session, c.TERMINATION_REQUEST, 1, host=PCRF, realm=REALM))

    def serve(self, request):
        """Of all that a RAR may hold, it acts on rules alone."""
        session = request.session
        known = session in self.rules and self.rig.now >= self._known_from[session]
        if known:
            runs = request.all(c.CHARGING_RULE_INSTALL)
            self.rules[session] |= {name.data.decode() for run in runs for name in parse(run)}
        else:
            self.denied.append(session)
        self.wire.send(self.answer(request, c.SUCCESS if known else c.UNKNOWN_SESSION_ID))


class Pcrf(FreeDiameter):
    """With `aware`, it also accepts groups, which the real one does not."""

    applications = c.GX, c.RX

    def __init__(self, rig, aware=False):
        super().__init__(rig, PCRF)
        self.aware = aware
        self.sessions = {}  # the address of each
        self.holders = {}  # the session of each address

    def push(self, session, *avps, then=lambda answer: None):
        self.ask(self.rar(session, *avps, host=SMF, realm=REALM), then)

    def serve(self, request):
        session, kind = request.session, request.number(c.CC_REQUEST_TYPE)
        if request.application == c.RX:
            self._call(request)
            return
        if kind == c.INITIAL_REQUEST and request.text(c.CALLED_STATION_ID) in ("internet", "ims"):
            self.sessions[session] = request.get(c.FRAMED_IP_ADDRESS)
            self.holders[self.sessions[session]] = session
        if session not in self.sessions:
            self.wire.send(self.answer(request, c.UNKNOWN_SESSION_ID))
            return
        policy = [rule("default")]
        if kind == c.TERMINATION_REQUEST:
            self.holders.pop(self.sessions.pop(session), None)  # whoever holds it now
            policy = []
        accepted = request.group_avps if self.aware else []
        self.wire.send(self.answer(request, c.SUCCESS, *policy, *accepted))

    def _call(self, aar):
        session = self.holders.get(aar.get(c.FRAMED_IP_ADDRESS))
        if session is None:
            self.wire.send(self.answer(aar, None, experimental(IP_CAN_SESSION_NOT_AVAILABLE)))
        else:
            self.push(session, rule("voice"))
            self.wire.send(self.answer(aar))


def address(ue):
    return avp(c.FRAMED_IP_ADDRESS, bytes([10, 45]) + ue.to_bytes(2))


class Network:
    def __init__(self, rig, aware=False, first=None):
        """`first` names a node that is up for a while before the other."""
        self.rig, self.smf, self.pcrf = rig, Smf(rig), Pcrf(rig, aware)
        self.away = {SMF, PCRF} - {first} if first else set()
        self.run(3 if first else 0)
        self.away = set()
        self.until(lambda: self.smf.is_open() and self.pcrf.is_open())

    def step(self):
        self.rig.advance(STEP)
        for link, peer in self.rig.core.peers.dials:
            if peer.identity in self.away:
                self.rig.core.peers.disconnected(link, "connection refused")
        self.pcrf.step()
        self.smf.step()

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.step()

    def until(self, condition, seconds=60):
        deadline = self.rig.now + seconds
        while not condition():
            assert self.rig.now < deadline
            self.step()

    def attach(self, ues, apn="internet"):
        for ue in ues:
            self.smf.attach(ue, apn)
        self.until(lambda: not self.smf.waiting)

    def call(self, ue):
        """The result of a P-CSCF's AAR for this UE."""
        pcscf = self.rig.connect(PCSCF, REALM, applications=[c.RX])
        pcscf.send(pcscf.aar(f"{PCSCF};{ue}", address(ue), application=c.RX, realm=REALM))
        self.until(lambda: pcscf.inbox and not self.pcrf.waiting)
        pcscf.drop()
        return pcscf.one().result

    def agrees(self):
        """Whether all three nodes hold the same sessions."""
        return set(self.smf.rules) == self.rig.sessions() == set(self.pcrf.sessions)
