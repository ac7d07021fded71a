"""Both ends of the load, on non-blocking sockets. It has to outrun every agent by far.

Each end has a fast path for the messages it expects, which compares and slices bytes, and hands
the rest to the codec.
"""

import contextlib
import select
import socket
import ssl
import time

from proxy.sim import gx
from proxy.wire import answers, avp, codes, group_avps
from proxy.wire.message import HAS_GROUP_AVP, HEADER_SIZE, Message, build
from tests.bench import load
from tests.bench.load import CCR_HEAD_END, REQUEST_TYPE_AT, SESSION_AT, SESSION_END, SESSION_STOP

IN_FLIGHT = 256
SILENCE = 60  # seconds without any message before a run fails

_CHUNK = 1 << 16
_CACHED = 4096
_ENDING = 12  # this much of a CCR's end shows that its AVPs are where they were
_ROUTE_RECORD = frozenset({codes.ROUTE_RECORD})
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_CCR = load.header(load.REQUEST, codes.CREDIT_CONTROL, 0)[4:]
_RAR = load.header(load.REQUEST, codes.RE_AUTH, 0)[4:]


class Failure(Exception):
    """The agent lost, changed or refused something."""


def describe(message):
    text = avp.printable(b"".join(message.values(codes.ERROR_MESSAGE)))
    kind = "request" if message.is_request else f"answer with result {message.result} {text}"
    return f"command {message.command}, {kind.strip()}: {message.data[:1000].hex()}"


class End:
    """One link. It sends a batch through a window and ticks off each answer."""

    def __init__(self, sock, identity):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setblocking(False)
        self.sock = sock
        self.identity = identity
        self.origin = answers.origin(identity, load.REALM)
        self.out = []
        self.expected = set()
        self.awaited = {}  # Hop-by-Hop id: what to call with an answer that cannot be predicted
        self._unsent = b""
        self._partial = b""
        self._requests = []
        self._next = 0
        self._trailer = b""  # freeDiameter appends a Route-Record to answers

    def start(self, batch, window):
        self.expected = batch.answers
        self._requests = batch.requests
        self._next = 0
        self._advance(window)

    def ask(self, request, on_answer):
        self.awaited[int.from_bytes(request[12:16])] = on_answer
        self.out.append(request)

    def _advance(self, count):
        self.out += self._requests[self._next : self._next + count]
        self._next += count

    def flush(self):
        """Send what the socket takes. True if that was everything."""
        if self.out:
            self._unsent = b"".join([self._unsent, *self.out])
            self.out.clear()
        try:
            while self._unsent:
                self._unsent = self._unsent[self.sock.send(self._unsent) :]
        except _WOULD_BLOCK:
            return False
        return True

    def read(self):
        try:
            chunk = self.sock.recv(_CHUNK)
        except _WOULD_BLOCK:
            return
        if not chunk:
            raise ConnectionResetError(f"the agent closed its link to {self.identity.decode()}")
        data = self._partial + chunk
        tick_off, serve, trailer = self.expected.remove, self.serve, self._trailer
        outstanding = len(self.expected)
        at, size = 0, len(data)
        while at + HEADER_SIZE <= size:
            end = at + (data[at + 1] << 16 | data[at + 2] << 8 | data[at + 3])
            if end > size:
                break
            if data[at + 4] & 0x80:
                serve(data, at, end)
            else:
                try:
                    tick_off(data[at + 4 : end].removesuffix(trailer))
                except KeyError:
                    self._other_answer(Message(data[at:end]))
                    trailer = self._trailer
            at = end
        self._partial = data[at:]
        self._advance(outstanding - len(self.expected))

    def _other_answer(self, answer):
        if on_answer := self.awaited.pop(answer.hop_by_hop, None):
            on_answer(answer)
            return
        bare = answer.data[4:HEADER_SIZE] + answer.without(_ROUTE_RECORD)
        if bare not in self.expected:
            raise Failure(f"{self.identity.decode()} did not expect {describe(answer)}")
        self.expected.remove(bare)
        self._trailer = answer.only(_ROUTE_RECORD)

    def serve(self, data, at, end):
        request = Message(data[at:end])
        if request.command not in (codes.DEVICE_WATCHDOG, codes.DISCONNECT_PEER):
            raise Failure(f"{self.identity.decode()} did not expect {describe(request)}")
        self.out.append(answers.answer(request, self.origin, codes.SUCCESS))


class Pcef(End):
    def __init__(self, sock, gateway):
        super().__init__(sock, gateway.identity)
        self.gateway = gateway
        self.changed = []  # the Session-Id of each RAR
        self._known_rar = None  # what follows the Session-Id in the last RAR that was checked
        self._raa_tail = gateway.raa_tail
        length = SESSION_END + len(self._raa_tail)
        self._raa_header = load.header(codes.PROXIABLE, codes.RE_AUTH, length)

    def serve(self, data, at, end):
        rest = data[at + SESSION_END : end]
        if rest != self._known_rar:
            if not data.startswith(_RAR, at + 4):
                super().serve(data, at, end)
                return
            self._check(Message(data[at:end]))
            self._known_rar = rest
        self.changed.append(data[at + SESSION_AT : at + SESSION_STOP])
        self.out += self._raa_header, data[at + 12 : at + SESSION_END], self._raa_tail

    def _check(self, rar):
        if (
            rar.fault
            or rar.marks & HAS_GROUP_AVP
            or rar.destination_host != self.identity
            or rar.session_id != rar.data[SESSION_AT:SESSION_STOP]
            or rar.only(frozenset({codes.QOS_INFORMATION})) not in (load.NEW_QOS, load.FIRST_QOS)
        ):
            raise Failure(f"a RAR arrived damaged: {describe(rar)}")


class Pcrf(End):
    """Grants every request, and accepts every group by echoing it."""

    def __init__(self, sock):
        super().__init__(sock, load.SERVER)
        sample = load.Gateway(0)
        self._sizes = {kind: CCR_HEAD_END + len(tail) for kind, tail in sample.ccr_tails.items()}
        self._endings = {kind: tail[-_ENDING:] for kind, tail in sample.ccr_tails.items()}
        self._answers = {kind: {} for kind in self._sizes}  # by the end of the request
        self._route_record = avp.encode(codes.ROUTE_RECORD, sample.identity)

    def serve(self, data, at, end):
        try:
            kind = data[at + REQUEST_TYPE_AT]
            head, tail = self._answers[kind][data[at + self._sizes[kind] - _ENDING : end]]
        except LookupError:
            self._serve_new(data, at, end)
        else:
            self.out += head, data[at + 12 : at + CCR_HEAD_END], tail

    def _serve_new(self, data, at, end):
        if not data.startswith(_CCR, at + 4):
            super().serve(data, at, end)
            return
        kind = data[at + REQUEST_TYPE_AT]
        if kind not in self._sizes or not data.endswith(
            self._endings[kind], at, min(at + self._sizes[kind], end)
        ):
            self._serve_slowly(Message(data[at:end]))
            return
        ending = data[at + self._sizes[kind] - _ENDING : end]
        # What the agent added: a Route-Record, and perhaps group AVPs.
        before, _, after = ending[_ENDING:].partition(self._route_record[:8])
        tail = load.CCA_TAILS[kind] + before + after[len(self._route_record) - 8 :]
        head = load.header(codes.PROXIABLE, codes.CREDIT_CONTROL, CCR_HEAD_END + len(tail))
        if len(self._answers[kind]) < _CACHED:
            self._answers[kind][ending] = head, tail
        self.out += head, data[at + 12 : at + CCR_HEAD_END], tail

    def _serve_slowly(self, ccr):
        """A CCR of the agent's own making, or one whose AVPs it has moved."""
        if ccr.fault or ccr.request_type not in self._sizes:
            raise Failure(f"a CCR arrived damaged: {describe(ccr)}")
        body = gx.credit_control(ccr.session_id, ccr.request_type, ccr.request_number)
        body += load.CCA_TAILS[ccr.request_type] + ccr.only(group_avps.KEYS)
        ids = ccr.hop_by_hop, ccr.end_to_end
        self.out.append(build(codes.PROXIABLE, ccr.command, codes.GX, *ids, body))


class Generator(contextlib.AbstractContextManager):
    """A PCRF and its PCEFs. Methods that run a load return the seconds it took."""

    def __init__(self, pcrf, pcefs):
        self.pcrf = pcrf
        self.pcefs = pcefs
        self.pcef = pcefs[0]
        self._ends = {end.sock.fileno(): end for end in [pcrf, *pcefs]}
        self._blocked = set()
        self._poll = select.epoll()
        for number in self._ends:
            self._poll.register(number, select.EPOLLIN)

    def __exit__(self, *_):
        self._poll.close()
        for end in self._ends.values():
            end.sock.close()

    @classmethod
    def direct(cls):
        """The two ends on one connection, with no agent."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            near = socket.create_connection(listener.getsockname())
            return cls(Pcrf(listener.accept()[0]), [Pcef(near, load.Gateway(0))])

    @classmethod
    def through(cls, port, clients=1, tls=None):
        """Every end dials the agent. `tls` gives the SSLContext for an identity."""

        pcrf = Pcrf(_dial(port, load.SERVER, tls))
        gateways = map(load.Gateway, range(clients))
        self = cls(pcrf, [Pcef(_dial(port, each.identity, tls), each) for each in gateways])
        self.opened = time.perf_counter()  # each has had its CEA
        for pcef in self.pcefs:
            self._await_route(pcef)
        return self

    def _await_route(self, pcef):
        """An agent takes a moment to use a new link, and may discard requests until then."""
        results = []
        deadline = time.monotonic() + SILENCE
        while codes.SUCCESS not in results:
            if time.monotonic() > deadline:
                raise Failure(f"no request got through; the answers were {set(results) or 'none'}")
            [request] = pcef.gateway.continuing(load.TERMINATION, [load.NOBODY], 0).requests
            pcef.ask(request, lambda answer: results.append(answer.result))
            self.flush()
            retry = time.monotonic() + 0.05
            while codes.SUCCESS not in results and time.monotonic() < retry:
                self.step(0.005)

    def flush(self):
        self._blocked = {end for end in self._ends.values() if not end.flush()}

    def step(self, timeout):
        """Read once from each link that has something, and send what follows from it."""
        ready = self._poll.poll(min(timeout, 0.001) if self._blocked else timeout)
        for number, _ in ready:
            end = self._ends[number]
            end.read()
            if not end.flush():
                self._blocked.add(end)
        if self._blocked:
            self._blocked = {end for end in self._blocked if not end.flush()}
        return bool(ready)

    def run_while(self, unfinished):
        started = heard = time.perf_counter()
        self.flush()
        while unfinished():
            if self.step(1):
                heard = time.perf_counter()
            elif time.perf_counter() - heard > SILENCE:
                owed = sum(len(end.expected) + len(end.awaited) for end in self._ends.values())
                raise Failure(f"the agent fell silent with {owed:,} requests to go")
        return time.perf_counter() - started

    def send(self, batches):
        """Run a batch on each of these ends, with IN_FLIGHT requests shared between them."""
        for position, (end, batch) in enumerate(batches.items()):
            end.start(batch, len(range(position, IN_FLIGHT, len(batches))))
        return self.run_while(lambda: any(end.expected for end in batches))

    def round_trips(self, batch):
        """The seconds that each request took, with one in flight."""
        times = []
        pcef = self.pcef
        pcef.expected = batch.answers
        for request in batch.requests:
            outstanding = len(pcef.expected)
            pcef.out.append(request)
            times.append(self.run_while(lambda n=outstanding: len(pcef.expected) == n))
        return times

    def steady(self, batch, rate):
        """One request at a time, evenly. It polls, since no sleep is short enough."""
        pcef, started = self.pcef, time.perf_counter()
        pcef.expected = batch.answers
        for number, request in enumerate(batch.requests):
            while time.perf_counter() < started + number / rate:
                self.step(0)
            pcef.out.append(request)
            self.flush()
            self.step(0)
        self.run_while(lambda: pcef.expected)
        return time.perf_counter() - started

    def command(self, rars, in_flight=64):
        """Start sending group RARs. Returns a function that is true until all have their 2001."""
        queue = list(reversed(rars))

        def on_answer(answer):
            if answer.result != codes.SUCCESS or not answer.values(codes.SESSION_GROUP_INFO):
                raise Failure(f"a group RAR got {describe(answer)}")
            if queue:
                self.pcrf.ask(queue.pop(), on_answer)

        for _ in range(min(in_flight, len(queue))):
            self.pcrf.ask(queue.pop(), on_answer)
        return lambda: bool(self.pcrf.awaited)

    def verify_changed(self, indexes):
        """Each of these sessions, and no other, has had exactly one RAR since the last call."""
        changed, self.pcef.changed = self.pcef.changed, []
        if sorted(changed) != [self.pcef.gateway.session_id(index) for index in indexes]:
            raise Failure(
                f"{len(changed):,} RARs reached {len(set(changed)):,} sessions, "
                f"instead of one for each of {len(indexes):,}"
            )

    def probe_while(self, unfinished, requests, rate, window):
        """The seconds that each request took, at a steady rate with up to `window` in flight."""
        times = []
        due = time.perf_counter()
        sent = 0

        def is_full():
            return sent - len(times) >= window

        def send():
            def on_answer(answer):
                times.append(time.perf_counter() - started)
                if answer.result != codes.SUCCESS:
                    raise Failure(f"an ordinary request got {describe(answer)}")

            self.pcef.ask(next(requests), on_answer)
            started = time.perf_counter()
            self.flush()

        while unfinished() or not sent:
            if is_full():
                self.run_while(is_full)
            if time.perf_counter() >= due:  # one at a time: a starved generator must still read
                send()
                sent += 1
                due += 1 / rate
            self.step(max(due - time.perf_counter(), 0))
        self.run_while(lambda: len(times) < sent)
        return times


def _dial(port, identity, tls):
    """A connection that has been through the capabilities exchange."""
    sock = socket.create_connection(("127.0.0.1", port), SILENCE)
    if tls:
        sock = tls(identity.decode()).wrap_socket(sock, server_hostname=load.AGENT.decode())
    body = answers.origin(identity, load.REALM) + gx.capabilities("127.0.0.1")
    number = int.from_bytes(load.next_ids()[:4])
    sock.sendall(build(codes.REQUEST, codes.CAPABILITIES_EXCHANGE, 0, number, number, body))
    cea = b""
    while len(cea) < (length := int.from_bytes(cea[1:4]) if len(cea) >= 4 else 4):
        if not (chunk := sock.recv(length - len(cea))):
            raise Failure(f"the agent hung up on the CER of {identity.decode()}")
        cea += chunk
    if Message(cea).result != codes.SUCCESS:
        raise Failure(f"the CER of {identity.decode()} got {describe(Message(cea))}")
    return sock
