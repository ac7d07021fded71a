"""What the control socket, the metrics and the health checks see of the running proxy."""

import contextlib
import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from proxy.config.schema import Config, Tls
from proxy.core.entrance import Core
from proxy.daemon.control.client import ControlError
from proxy.daemon.control.control import Handler
from proxy.daemon.net.logs import Logger
from proxy.daemon.net.shell import Shell
from proxy.daemon.net.tls import Contexts
from proxy.policy.policy import Policy
from proxy.wire.avp import Refusal

if TYPE_CHECKING:
    from proxy.daemon.cluster.member import Member

T = TypeVar("T")


def fingerprint(tls: Tls | None) -> bytes:
    """Changes when the certificate, the key or the CA does."""
    digest = hashlib.sha256()
    for path in (tls.certificate, tls.key, tls.ca) if tls else ():
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.digest()


class Running:
    def __init__(
        self, config_path: Path, config: Config, policy: Policy, contexts: Contexts | None
    ) -> None:
        self.config_path = config_path
        self.config = config
        self.policy = policy
        self.contexts = contexts
        self.logger = Logger(config.log)
        self.certificates = fingerprint(config.tls)
        self.phase = "starting"  # then "standby", "serving" or "stopping"
        self.started = time.time()
        self.reloaded = self.started  # when the configuration in force was read
        self.reload_succeeded = True
        self.reload_problems: list[str] = []
        self.needs_restart: list[str] = []  # keys that have another value in the file
        self.member: Member | None = None  # while it serves in a cluster
        self.for_others: dict[str, Handler] = {}  # the commands that other instances may give
        self._shell: Shell | None = None
        self._reloaded_unserved = False

    @property
    def shell(self) -> Shell | None:
        """Only while it serves."""
        return self._shell

    @shell.setter
    def shell(self, shell: Shell | None) -> None:
        self._shell = shell
        if shell is not None and self._reloaded_unserved:  # perhaps after its core was made
            self.configure(self.config, self.policy, self.contexts)

    def configure(self, config: Config, policy: Policy, contexts: Contexts | None) -> None:
        """Put settings in force, with no message between the first and the last."""
        self._reloaded_unserved = self._shell is None
        if self._shell is not None:
            try:
                self.change(lambda core: core.configure(config, policy))
            except ControlError:
                self.change(lambda core: core.configure(self.config, self.policy))
                raise
            self._shell.contexts = contexts
        self.logger.configure(config.log)
        self.config, self.policy, self.contexts = config, policy, contexts

    def change(self, action: Callable[[Core], T]) -> T:
        """Act on the core, then commit and send what follows. Raises ControlError."""
        shell = self.serving()
        results: list[T] = []
        problem = "internal error; the proxy's log has the details"

        def event() -> None:
            nonlocal problem
            try:
                results.append(action(shell.core))
            except Refusal as refusal:
                problem = refusal.reason

        shell.drive(event)
        if not results:
            raise ControlError(problem)
        return results[0]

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
