"""Taking a peer out of service, at once or as its sessions end, and putting it back."""

from proxy.core.entrance import Core
from proxy.core.peers import Peer
from proxy.daemon.control import names
from proxy.daemon.handler import ControlError, Item, Reply
from proxy.daemon.running import Running, peer_state
from proxy.wire import codes


class Maintenance:
    def __init__(self, running: Running) -> None:
        self._running = running

    async def enable(self, name: str, enabled: bool, dry_run: bool = False) -> Reply:
        peer = self._peer(name)

        def switch(core: Core) -> None:
            peer.enabled = enabled
            if not enabled:
                # After any other cause it would not dial again once enabled (RFC 6733 §5.4.3).
                peer.stop(codes.REBOOTING)

        if not dry_run:
            self._running.change(switch)
            event = "peer enabled" if enabled else "peer disabled"
            self._running.logger.log("audit", event, peer=peer.label)
        core, report = self._running.serving().core, self._report(peer)
        hop = core.forwarder.router.hop(peer)
        pooled = peer.is_server and any(h.is_up() for h in core.forwarder.router.pool_of(hop))
        yield [report | {"stranded": 0 if enabled or pooled else report["sessions"]}]

    async def drain(self, name: str, draining: bool) -> Reply:
        peer = self._peer(name)
        if draining and not peer.is_server:
            raise ControlError(f"{peer.label} is a client, and chooses itself what it sends")

        def switch(core: Core) -> None:
            peer.draining = draining
            core.persistence.save_draining(peer)

        if draining != peer.draining:
            self._running.change(switch)
            event = "server draining" if draining else "server no longer draining"
            self._running.logger.log("audit", event, peer=peer.label)
        router = self._running.serving().core.forwarder.router
        alone = draining and not router.has_stand_in(router.hop(peer))
        yield [self._report(peer) | {"irreplaceable": alone}]

    def _peer(self, name: str) -> Peer:
        peer = names.peer(self._running.serving().core, name)
        if not peer.configured:
            raise ControlError(f"{peer.label} is no longer in the configuration")
        return peer

    def _report(self, peer: Peer) -> Item:
        router = self._running.serving().core.forwarder.router
        return {
            "identity": peer.label,
            "state": peer_state(peer),
            "draining": peer.draining,
            "sessions": router.hop(peer).sessions,
        }
