"""The commands of the control socket."""

from typing import Final

import trio

from proxy.daemon.cluster.everywhere import Everywhere
from proxy.daemon.control.control import Handler
from proxy.daemon.control.operations import Operations
from proxy.daemon.control.trace import Tracer
from proxy.daemon.control.views import Views
from proxy.daemon.reload import Reloader
from proxy.daemon.running import Running

_LOG_INTERVAL: Final = 1.0


class Commands:
    def __init__(self, running: Running) -> None:
        self._running = running
        self._reloader = reloader = Reloader(running)
        views, operations = Views(running, reloader.regrouping), Operations(running)
        self.handlers: dict[str, Handler] = {
            "status": views.status,
            "peers": views.peers,
            "groups": views.groups,
            "group": views.group,
            "sessions": views.sessions,
            "reload": reloader.reload,
            "dry_run": reloader.dry_run,
            "preview": operations.preview,
            "command": operations.command,
            "delete": operations.delete,
            "operations": operations.operations,
            "cancel": operations.cancel,
            "enable": operations.enable,
            "trace": Tracer(running).trace,
        }
        self.handlers |= Everywhere(running, self.handlers).handlers

    async def run(self) -> None:
        """Handles SIGHUP, and holds the work that outlives a caller."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._reloader.run)
            while True:
                await trio.sleep(_LOG_INTERVAL)
                self._running.logger.flush()
