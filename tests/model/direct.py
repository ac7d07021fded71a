"""What the peers would have on a direct link, in a history without a group command.

There, only the peers end a session, and a usage report is billed unless its server turns it down.
So this follows what the peers decide for themselves, and nothing that the proxy tells them.
"""

from tests.model import applications as apps
from tests.model.transcript import require

TX = 10  # seconds, after which a client gives a request up (RFC 8506 §13)


class Direct:
    def __init__(self):
        self.opened = set()  # the sessions whose client has had a first success within TX
        self.given_up = set()  # by a node of its own accord, or by the operator
        self.unbillable = set()  # sessions that a server may have dropped before their last report
        self.refused = set()  # reports that a server has turned down of its own accord
        self.timed_out = set()  # reports in an update that its server was away or silent for

    def accepted(self, session, waited):
        if waited < TX:
            self.opened.add(session)

    def server_drops(self, session):
        self.given_up.add(session)
        self.unbillable.add(session)

    def server_refuses(self, request):
        self.refused.update(apps.reports_in(request))

    def proxy_refuses(self, request, answer, disturbed, stores):
        """On a direct link the client would have been left without an answer, at worst."""
        detail = f"{answer.result} for {request.session}, with every peer up and prompt"
        require(disturbed, "no harm", detail)
        if not apps.is_termination(request) or not stores:
            self.timed_out.update(apps.reports_in(request))

    def check_sessions(self, world):
        for side in world.clients, world.servers:
            held = {session for node in side for session in node.sessions}
            missing = sorted(self.opened - self.given_up - held)
            require(not missing, "no harm", f"nobody wanted {missing} to end")

    def check_usage(self, ledger):
        for number, session in ledger.reports.items():
            spared = number in self.refused | self.timed_out | ledger.abandoned
            spared = spared or session in self.unbillable or session not in self.opened
            require(spared or ledger.arrivals[number], "no harm", f"report {number} is not billed")
