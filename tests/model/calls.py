"""Rx beside Gx: a P-CSCF, and what a PCRF does for it. Each Gx session has its own address."""

from dataclasses import dataclass

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model import marks
from tests.model.node import Node
from tests.model.transcript import require
from tests.support.calls import AF
from tests.support.messages import avp, experimental

NO_SESSION = 5065


def is_call(message):
    return (message.session or "").startswith(AF)


@dataclass(eq=False)
class Call:
    id: str
    bearer: object  # the gateway's Gx session
    pcrf: object  # that had it when the call began
    server: str | None = None  # from the first answer
    busy: bool = False
    aborted: bool = False
    repeated: bool = False  # one of its requests
    failed: bool = False  # likewise, with a protocol error


class Pcscf(Node):
    def __init__(self, world):
        super().__init__(world, AF, aware=False, first_id=0x5000)
        self.bends = False
        self.calls = {}  # ended ones too
        self.unbound = []  # those that the proxy has refused for lack of a binding

    def inspect(self, message):
        super().inspect(message)
        require(not message.group_avps, "legal messages", f"a group AVP at {self}")
        is_event = message.is_request and message.command == c.RE_AUTH
        require(not is_event, "legal messages", f"{self} got a RAR that no server has sent")
        self.calls[message.session].failed |= bool(message.flags & c.ERROR)

    def idle(self):
        return [call for call in self.sessions.values() if not call.busy]

    def open(self, bearer, pcrf):
        call = Call(f"{AF};{self.world.number()}", bearer, pcrf)
        self.sessions[call.id] = self.calls[call.id] = call
        self._ask(call, c.AA, avp(c.FRAMED_IP_ADDRESS, bearer.address))

    def update(self, call):
        self._ask(call, c.AA, avp(c.RX_REQUEST_TYPE, 1))

    def end(self, call):
        self._ask(call, c.SESSION_TERMINATION, avp(c.TERMINATION_CAUSE, 1))

    def _ask(self, call, command, *avps):
        def answered(answer):
            call.busy = False
            if answer.result == NO_SESSION and answer.error:
                self.unbound.append(call)
            if command == c.AA and apps.succeeded(answer):
                call.server = answer.text(c.ORIGIN_HOST)
            elif command != c.AA or not call.server or answer.result == c.UNKNOWN_SESSION_ID:
                del self.sessions[call.id]
            self.follow_up()

        call.busy = True
        host = call.server if self.world.chance(2) else None
        own = marks.name(call.id), avp(apps.TAG, self.world.number())
        self.ask(self.request(command, c.RX, call.id, *own, *avps, host=host), answered)

    def serve(self, request, mood):
        call = self.sessions.get(request.session)
        if call is None:
            return self.reply(request, c.UNKNOWN_SESSION_ID)
        call.aborted |= not mood.refusal
        return self.reply(request, mood.refusal or c.SUCCESS)

    def repeating(self, message):
        self.calls[message.session].repeated |= message.is_request

    def follow_up(self):
        for call in self.idle():
            if call.aborted:
                self.end(call)

    def retry(self):
        self.follow_up()

    def check_bindings(self):
        for call in self.unbound:
            lives = any(call.bearer in client.sessions.values() for client in self.world.clients)
            require(not lives, "binding", f"{call.id} was refused, and its UE has a session")


class Calls:
    """A PCRF's Rx sessions, each with the address of its Gx session."""

    def __init__(self, server):
        self._server = server
        self.addresses = {}
        self._aborting = set()

    def clear(self):
        self._server.world.ledger.lost.update(self.addresses)
        self.addresses.clear()
        self._aborting.clear()

    def serve(self, request, mood):
        server, name = self._server, request.session
        address, ends = request.get(c.FRAMED_IP_ADDRESS), apps.is_termination(request)
        home = server.world.pcscf.calls[name].pcrf
        is_wanted = name in home.calls.addresses or address in home.calls.held()
        require(home is server or not is_wanted, "binding", f"{name} has reached {server}")
        if mood.refusal:
            if mood.refusal >= 5000 and ends:  # a refused change leaves the call as it was
                self.addresses.pop(name, None)
            return server.reply(request, mood.refusal if mood.refusal >= 5000 else c.TOO_BUSY)
        if address is not None and address not in self.held():
            self.addresses.pop(name, None)
            return server.reply(request, None, experimental(NO_SESSION))
        if address is None and name not in self.addresses:
            return server.reply(request, c.UNKNOWN_SESSION_ID)
        self.addresses[name] = address or self.addresses[name]
        if ends:
            del self.addresses[name]
        return server.reply(request, c.SUCCESS)

    def held(self):
        return {session.address for session in self._server.sessions.values()}

    def abort(self, others=()):
        """Also those whose Gx session has ended (TS 29.214 §4.4.6.1)."""
        for name in sorted(self.addresses.keys() - self._aborting):
            if name in others or self.addresses[name] not in self.held():
                self._aborting.add(name)
                request = self._server.asr(name, application=c.RX, host=AF)
                self._server.ask(request, lambda answer, name=name: self._aborted(name, answer))

    def _aborted(self, name, answer):
        if answer.result == c.UNKNOWN_SESSION_ID:
            self.addresses.pop(name, None)
        if not apps.succeeded(answer):
            self._aborting.discard(name)
