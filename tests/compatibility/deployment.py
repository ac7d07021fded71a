"""A proxy of any release, seen only through its process, its commands and its sockets."""

import contextlib

from tests.support.lab import Gateway, Server
from tests.support.process import PEERS, Proxy, until
from tests.support.rig import PCRF, PGW

# A fixture's sessions must never grow idle. A call to Redis has half a lease.
TABLES = f"""{PEERS}
[timeouts]
idle = 0
grace = "1s"
drain = "200ms"
[redis]
lease = "10s"
"""


class Deployment(Proxy):
    """`program` is the proxy, and `operator` is the one whose commands are used on it."""

    def __init__(self, program, folder, tables=TABLES, operator=None, **settings):
        super().__init__(folder, tables, **settings)
        self.program, self.operator = program, operator or program
        self._links = contextlib.ExitStack()

    def __exit__(self, *failure):
        self._links.close()
        super().__exit__(*failure)

    def run(self, *arguments, **options):
        return self.operator.run(*arguments, "--config", self.config, **options)

    def json(self, *arguments, **options):
        return self.operator.json(*arguments, "--config", self.config, **options)

    def server(self):
        return self._keep(Server(self.connect(PCRF)))

    def gateway(self, identity=PGW, sessions=None):
        return self._keep(Gateway(self.connect(identity), sessions))

    def expect_metric(self, line):
        until(lambda: f"\n{line}" in self.get("/metrics")[1], line)

    def _keep(self, peer):
        self._links.callback(peer.close)
        return peer

    def _spawn(self, *arguments, **popen):
        return self.program.start(*arguments, **popen)

    def _serves(self):
        assert self.process.poll() is None, self.log.read_text()
        with contextlib.suppress(OSError):
            return '\ndgproxy_phase{phase="serving"} 1' in self.get("/metrics")[1]
        return False
