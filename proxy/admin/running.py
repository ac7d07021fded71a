"""What the control socket, the metrics and the health checks see of the running proxy."""

import time
from pathlib import Path

from proxy.admin.client import ControlError
from proxy.config.schema import Config
from proxy.net.logs import Logger
from proxy.net.shell import Shell
from proxy.net.tls import Contexts
from proxy.policy.policy import Policy


class Running:
    def __init__(
        self, config_path: Path, config: Config, policy: Policy, contexts: Contexts | None
    ) -> None:
        self.config_path = config_path
        self.config = config
        self.policy = policy
        self.contexts = contexts
        self.logger = Logger(config.log)
        self.shell: Shell | None = None  # only while it serves
        self.phase = "starting"  # then "standby", "serving" or "stopping"
        self.started = time.time()
        self.reloaded = self.started  # when the configuration in force was read
        self.reload_succeeded = True

    def serving(self) -> Shell:
        if self.shell is None:
            raise ControlError(f"the proxy is not serving ({self.phase})")
        return self.shell

    def problems(self) -> list[str]:
        """Why it should not be given new sessions."""
        shell = self.shell
        if shell is None or self.phase != "serving":
            return [f"the proxy is not serving ({self.phase})"]
        found = [shell.committer.problem, shell.committer.usage_log.problem]
        if not any(peer.is_server and peer.usable for peer in shell.core.peers.peers.values()):
            found.append("no server is connected")
        return [problem for problem in found if problem]
