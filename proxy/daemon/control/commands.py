"""The commands of the control socket."""

from functools import partial

from proxy.daemon.control.cluster_wide import ClusterWide
from proxy.daemon.control.export import export
from proxy.daemon.control.failures import Failures
from proxy.daemon.control.maintenance import Maintenance
from proxy.daemon.control.operations import Operations
from proxy.daemon.control.overrides import Overrides
from proxy.daemon.control.reloading import Reloading
from proxy.daemon.control.trace import Tracer
from proxy.daemon.control.views import Views
from proxy.daemon.handler import Handler
from proxy.daemon.running import Running


class Commands:
    def __init__(self, running: Running) -> None:
        self.reloading = reloading = Reloading(running)
        views, operations = Views(running, reloading.regrouping), Operations(running)
        failures, maintenance = Failures(running), Maintenance(running)
        overrides = Overrides(running)
        self.handlers: dict[str, Handler] = {
            "status": views.status,
            "peers": views.peers,
            "groups": views.groups,
            "group": views.group,
            "sessions": views.sessions,
            "reload": reloading.reload,
            "dry_run": reloading.dry_run,
            "preview": operations.preview,
            "command": operations.command,
            "delete": operations.delete,
            "operations": operations.operations,
            "operation": failures.operation,
            "failures": failures.failures,
            "cancel": operations.cancel,
            "enable": maintenance.enable,
            "drain": maintenance.drain,
            "overrides": overrides.overrides,
            "add_override": overrides.add,
            "remove_override": overrides.remove,
            "trace": Tracer(running).trace,
            "export": partial(export, running),
        }
        self.handlers |= ClusterWide(running, self.handlers).handlers
        running.rpc_handlers |= overrides.parts
