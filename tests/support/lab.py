"""A running proxy between a gateway and a server that answer by themselves, and its CLI."""

import contextlib
import itertools
import json
import socket
import subprocess
import sys
import threading

from click.testing import CliRunner

from proxy.cli.main import main
from proxy.wire import codes as c
from tests.support.messages import JOIN, Host, avp
from tests.support.process import PATIENCE, Proxy, until
from tests.support.rig import PCRF, PGW, PROXY

_serials = itertools.count(1)


def own(name):
    return f"{PROXY};{name}"


class Robot(Host):
    """Serves a link in a thread. `serve` gives the messages that a request calls for."""

    def __init__(self, peer):
        super().__init__(peer.identity, peer.realm)
        self.peer = peer
        self.requests = []
        self.answers = {}
        self.closed = False
        self.mute = False
        self._arrived = threading.Condition()
        lock, send = threading.Lock(), peer.send

        def locked(*messages):
            with lock:
                return send(*messages)

        self.send = peer.send = locked
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def serve(self, request):
        return [self.answer(request)]

    def ask(self, *requests):
        self.send(*requests)
        for request in requests:
            with self._arrived:
                key = request.hop_by_hop
                assert self._arrived.wait_for(lambda key=key: key in self.answers, PATIENCE)
        return [self.answers.pop(request.hop_by_hop) for request in requests]

    def close(self):
        with contextlib.suppress(OSError):
            self.peer.sock.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self.peer.close()

    def _run(self):
        while not self.closed:
            try:
                message = self.peer.one()
                if message.is_request:
                    self.requests.append(message)
                    self.send(*([] if self.mute else self.serve(message)))
                    continue
                with self._arrived:
                    self.answers[message.hop_by_hop] = message
                    self._arrived.notify_all()
            except TimeoutError:
                continue
            except OSError:
                self.closed = True


class Gateway(Robot):
    """It knows nothing of groups, and follows a RAR or ASR up as its application says."""

    def __init__(self, peer, sessions=None):
        """`sessions` are from an earlier link. The proxy may ask about them at once."""
        self.sessions = {} if sessions is None else sessions  # each one's last CC-Request-Number
        self.refuses = {}  # the Result-Code for a session's RAR or ASR
        super().__init__(peer)

    def open(self, apn, count=1, *avps, application=c.GX):
        names = [f"{self.identity};{next(_serials)}" for _ in range(count)]
        return self.open_named(names, apn, *avps, application=application)

    def open_named(self, names, apn, *avps, application=c.GX):
        facts = avp(c.CALLED_STATION_ID, apn), *avps
        self.sessions.update(dict.fromkeys(names, 0))
        requests = [
            self.aar(name, *facts)
            if application == c.NASREQ
            else self.ccr(name, c.INITIAL_REQUEST, 0, *facts, application=application)
            for name in names
        ]
        assert {answer.result for answer in self.ask(*requests)} == {c.SUCCESS}
        return names

    def following(self, session, kind=c.UPDATE_REQUEST, application=c.GX):
        self.sessions[session] += 1
        number = self.sessions[session]
        if kind == c.TERMINATION_REQUEST:
            del self.sessions[session]
        return self.ccr(session, kind, number, application=application)

    def serve(self, request):
        session, application = request.session, request.application
        if session in self.refuses or session not in self.sessions:
            return [self.answer(request, self.refuses.get(session, c.UNKNOWN_SESSION_ID))]
        ends = request.command == c.ABORT_SESSION or request.get(c.SESSION_RELEASE_CAUSE)
        if application == c.NASREQ:
            follow_up = [self.str(session) if ends else self.aar(session)]
            if ends:
                del self.sessions[session]
        elif ends or application == c.GY:
            kind = c.TERMINATION_REQUEST if ends else c.UPDATE_REQUEST
            follow_up = [self.following(session, kind, application)]
        else:
            follow_up = []
        return [self.answer(request), *follow_up]


class Server(Robot):
    def __init__(self, peer, aware=True):
        self.aware = aware
        self.sessions = {}  # the groups of each
        super().__init__(peer)

    def members(self, group):
        return {name for name, groups in list(self.sessions.items()) if group in groups}

    def serve(self, request):
        groups = self.sessions.setdefault(request.session, set())
        kind = request.number(c.CC_REQUEST_TYPE)
        if kind == c.TERMINATION_REQUEST or request.command == c.SESSION_TERMINATION:
            del self.sessions[request.session]
        if not self.aware:
            return [self.answer(request)]
        for group, control in request.infos.items():
            if group and control == JOIN:
                groups.add(group)
            elif control:
                groups.discard(group)
            else:
                for others in list(self.sessions.values()):
                    others.discard(group)
        return [self.accept(request)]


class Lab(Proxy):
    def __init__(self, folder, aware=True, **settings):
        super().__init__(folder, **settings)
        self._aware = aware
        self._children = []

    def __enter__(self):
        super().__enter__()
        try:
            self.pgw = Gateway(self.connect(PGW))
            self.pcrf = Server(self.connect(PCRF), self._aware)
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *failure):
        for child in self._children:
            child.kill()
            child.communicate()
        self.pgw.close()
        self.pcrf.close()
        super().__exit__(*failure)

    def run(self, *arguments, status=0, **options):
        """A command, in this process."""
        env = {"DGPROXY_CONFIG": str(self.config)}
        result = CliRunner().invoke(main, arguments, env=env, catch_exceptions=False, **options)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def spawn(self, *arguments, **popen):
        """A command that runs beside the test."""
        command = [sys.executable, "-m", "proxy", *arguments, "--config", self.config]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self._children.append(subprocess.Popen(command, **pipes | popen))
        return self._children[-1]

    def sizes(self):
        return {group["id"]: group["sessions"] for group in self.call("groups")}

    def settle(self):
        """Wait until all three hold the same sessions."""

        def agree():
            held = {session["id"] for session in self.call("sessions")}
            return held == set(self.pgw.sessions) == set(self.pcrf.sessions)

        until(agree, "the three views to agree")
