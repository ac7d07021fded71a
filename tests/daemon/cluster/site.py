"""Real active instances on one Redis, each with gateways of its own and a link to one server."""

import contextlib
import json
import subprocess
import sys
from collections import Counter

from click.testing import CliRunner

from proxy.cli.main import main
from proxy.wire import codes as c
from tests.daemon.cluster.fleet import CLUSTER, INTERNET
from tests.support.lab import Gateway, Server
from tests.support.messages import command_for, usage
from tests.support.process import PEERS, Proxy, until
from tests.support.rig import PCRF, PCRF2
from tests.support.scrape import Scrape

LEASE = 6  # tests wait for it to run out, and a call to Redis has half of it
TABLES = f"""{PEERS}largest_message = "1MiB"
[[server]]
identity = "{PCRF2}"
realm = "example.net"
[redis]
lease = {LEASE}
"""


class Metering(Gateway):
    """Each of its terminations has usage. It goes mute after `patience` requests."""

    patience = float("inf")

    def following(self, session, kind=c.UPDATE_REQUEST, application=c.GX):
        request = super().following(session, kind, application)
        if kind == c.TERMINATION_REQUEST:
            request.avps.append(usage(1000))
        return request

    def serve(self, request):
        self.mute = len(self.requests) >= self.patience
        return super().serve(request)


class Instance(Proxy):
    def run(self, *arguments, status=0):
        """A command, in this process."""
        env = {"DGPROXY_CONFIG": str(self.config)}
        result = CliRunner().invoke(main, arguments, env=env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    def json(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def spawn(self, *arguments, stderr):
        command = [sys.executable, "-m", "proxy", *arguments, "--config", self.config]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, text=True)

    def scrape(self):
        return Scrape(self.get("/metrics")[1])

    def members(self):
        counts = self.scrape().by("state", "cluster_instances")
        return {state: count for state, count in counts.items() if count}

    def held(self):
        return {s["id"]: set(s["groups"]["server"]) for s in self.call("sessions", local=True)}


class Site(contextlib.ExitStack):
    def __init__(self, folder, store, count=3, names="proxy{}.example.net"):
        super().__init__()
        self.store, self.folder, self.count, self.names = store, folder, count, names
        self.top = f'state = "{store.url}"\ncluster = "{CLUSTER}"'
        self.instances, self.pcrfs, self.pgws = [], [], []
        self.at_server = {}

    def __enter__(self):
        with contextlib.ExitStack() as undo:
            undo.push(self)
            self.instances = [self.start(n) for n in range(self.count)]
            for instance in self.instances:
                until(instance._serves, "an instance to serve")
                self.pcrfs.append(self.server(instance))
            self.expect_members(alive=self.count)
            undo.pop_all()
        return self

    def start(self, n, folder=None):
        identity = self.names.format(n)
        for server in getattr(self.store, "servers", [self.store]) if folder is None else ():
            with contextlib.suppress(RuntimeError):  # only one primary has the key
                server.vacate(identity)
        instance = Instance(self.folder / (folder or str(n)), TABLES, self.top, identity=identity)
        return self.push(instance.start(wait=False))

    def server(self, instance):
        link = Server(instance.connect(PCRF))
        link.sessions = self.at_server
        self.callback(link.close)
        return link

    def gateway(self, instance, sessions=0, apn="internet"):
        pgw = Metering(instance.connect(f"pgw{len(self.pgws)}.example.net"))
        self.callback(pgw.close)
        self.pgws.append(pgw)
        for done in range(0, sessions, 500):
            pgw.open(apn, min(500, sessions - done))
        return pgw

    def fail_over(self, old, instance):
        old.close()
        pgw = Metering(instance.connect(old.identity), old.sessions)
        self.pgws[self.pgws.index(old)] = pgw
        self.callback(pgw.close)
        return pgw

    def living(self):
        return [instance for instance in self.instances if instance.process.poll() is None]

    def expect_members(self, **counts):
        until(lambda: all(i.members() == counts for i in self.living()), f"members: {counts}")

    def command(self, *avps, via=0, **options):
        """The server's group RAR, not yet sent. Each gateway's record of requests starts afresh."""
        for pgw in self.pgws:
            pgw.requests.clear()
        return self.pcrfs[via].rar(min(self.at_server), *avps, *command_for(INTERNET, **options))

    def reached(self):
        return Counter(request.session for pgw in self.pgws for request in list(pgw.requests))

    def sessions(self):
        return {session for pgw in self.pgws for session in list(pgw.sessions)}

    def settle(self):
        """Wait until each session is at one instance, and all three views agree."""

        def agree():
            held = [item for instance in self.living() for item in instance.held().items()]
            once = len(held) == len(dict(held))
            return once and dict(held) == self.at_server and self.sessions() == set(self.at_server)

        until(agree, "the three views to agree")
