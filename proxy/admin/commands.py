"""The commands of the control socket."""

from proxy.admin.control import Handler
from proxy.admin.running import Running
from proxy.admin.views import Views


class Commands:
    def __init__(self, running: Running) -> None:
        views = Views(running)
        self.handlers: dict[str, Handler] = {
            "status": views.status,
            "groups": views.groups,
            "sessions": views.sessions,
        }

    async def run(self) -> None:
        """Whatever the commands need in the background."""
