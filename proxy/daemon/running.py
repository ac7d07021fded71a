"""What the control socket, the API, the metrics and the health checks see of the running proxy."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Final, TypeVar

from proxy.config.schema import Config
from proxy.core.entrance import Core
from proxy.core.peers.peer import Peer, State
from proxy.daemon.credentials import Credentials
from proxy.daemon.handler import (
    Conflict,
    ControlError,
    Handler,
    InternalError,
    Unavailable,
)
from proxy.daemon.logs import Logger
from proxy.daemon.net.shell import Shell
from proxy.daemon.net.tls import Contexts, fingerprint
from proxy.daemon.store.base import Store
from proxy.policy.policy import Policy
from proxy.wire import Refusal, codes, printable

if TYPE_CHECKING:  # it needs the optional Redis client
    from proxy.daemon.cluster.member import Member

T = TypeVar("T")

STORE_FULL: Final = "the state store is full"


class Running:
    def __init__(
        self, config_path: Path, config: Config, policy: Policy, contexts: Contexts | None
    ) -> None:
        self.config_path = config_path
        self.config_name = printable(os.fsencode(config_path.absolute()), 2048)
        self.config = config
        self.policy = policy
        self.contexts = contexts
        self.credentials: Credentials | None = None  # the API's
        self.logger = Logger(config.log)
        self.certificates = fingerprint(config.tls)
        self.phase = "starting"  # then "standby", "serving" or "stopping"
        self.started = time.time()
        self.reloaded = self.started  # when the configuration in force was read
        self.reload_succeeded = True
        self.reload_problems: list[str] = []
        self.needs_restart: list[str] = []  # keys that have another value in the file
        self.store: Store | None = None
        self.standby_reason = ""
        self.member: Member | None = None  # while it serves in a cluster
        self.rpc_handlers: dict[str, Handler] = {}  # the commands that other instances may give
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
        problem: ControlError = InternalError("internal error; the proxy's log has the details")

        def event() -> None:
            nonlocal problem
            try:
                results.append(action(shell.core))
            except Refusal as refusal:
                kind = Unavailable if codes.is_transient(refusal.result) else Conflict
                problem = kind(refusal.reason)

        shell.drive(event)
        if not results:
            raise problem
        return results[0]

    def serving(self) -> Shell:
        if self.shell is None:
            raise Unavailable(f"the proxy is not serving ({self.phase})")
        return self.shell

    def is_store_failing(self) -> bool:
        """Also for a standby, which could not take over without it."""
        store = self.store
        if self.shell is None:
            return store is not None and store.is_unreachable()
        return bool(self.shell.committer.problem) or (store is not None and store.is_full())

    def is_current_standby(self) -> bool:
        """Whether it could take over without loading the state."""
        return self.phase == "standby" and self.store is not None and self.store.is_followed()

    def problems(self) -> list[str]:
        """Why it should not be given new sessions."""
        shell, member = self.shell, self.member
        if shell is None or self.phase != "serving":
            found = [f"the proxy is not serving ({self.phase})"]
        else:
            found = [shell.committer.problem, shell.committer.usage_log.problem]
            if self.store is not None and self.store.is_full():
                found.append(STORE_FULL)
            if not any(peer.is_server and peer.usable for peer in shell.core.peers.peers.values()):
                found.append("no server is connected")
        if self.phase == "standby":
            found.append(self.standby_reason)
        elif shell is None and member is not None and member.problem:
            found.append(f"it cannot join the cluster: {member.problem}")
        elif shell is not None and self.store is not None and not self.store.may_send():
            found.append("output is held until Redis confirms the lease")
        return [problem for problem in found if problem]


def is_anothers(core: Core, peer: Peer) -> bool:
    """A client that this instance knows only from reading another's store."""
    named = peer.settings.identity.lower().encode() == peer.name
    seen = peer.links or peer.last_error or b"peer:" + peer.name in core.persistence.lasting
    return core.node.clustered and not (named or seen or peer.is_server)


def peer_state(peer: Peer) -> str:
    """The peer machine (RFC 6733 §5.6) and the watchdog (RFC 3539 §3.4.1) in one word."""
    if not peer.configured:
        return "removed"
    if not peer.enabled:
        return "disabled"
    if peer.state in (State.CLOSED, State.CLOSING):
        return "closing" if peer.links else "closed"
    if not peer.links:
        return "connecting"
    return "open" if peer.usable else peer.links[0].watchdog.status.value
