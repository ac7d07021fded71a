"""The operator's commands, given as the control socket's handlers give them."""

from msgspec import structs

from proxy.core.groups.operator import OperatorCommand, delete_group, regroup_now
from proxy.core.groups.refresh import RefreshCommand
from proxy.core.overrides import encoding
from proxy.core.overrides.override import Override
from tests.model import excuses
from tests.model.transcript import require
from tests.support.rig import PROXY


class Operator:
    def __init__(self, world):
        self.world = world
        self._commands = []  # each with its core, and the sessions that it may reach

    def command(self, apn, terminates):
        world = self.world
        core, group = world.rig.core, f"{PROXY};{apn}".encode()
        if core.operations.stopping or core.operations.no_room():
            return
        command = OperatorCommand(core.tracker, (group,), terminates, 0.0)
        if command.size:
            world.note("the operator", "terminates" if terminates else "re-authorizes", apn)
            members = {session for session, its in world.ledger.apns if its == apn}
            if terminates:
                world.direct.given_up |= members
            self._commands.append((command, core, members))
            core.operations.start(command)
            world.settle()

    def refresh(self, apn):
        core = self.world.rig.core
        if not core.operations.no_room():
            self.world.note("the operator refreshes", apn)
            command = RefreshCommand(core.tracker, (f"{PROXY};{apn}".encode(),), 0.0)
            self._commands.append((command, core, set()))
            core.operations.start(command)
            self.world.settle()

    def override(self, group, cap, rules, seconds):
        node = self.world.rig.core.node
        now, name = node.epoch + node.now, str(self.world.number())
        self.world.note("the operator overrides", group, "as", name, "with", cap, rules, seconds)
        own = tuple(map(encoding.predefined, rules))
        until = now + seconds if seconds else 0
        self._put(Override(name, f"{PROXY};{group}".encode(), now, until, 0, cap, own))

    def restore(self, every=False):
        core = self.world.rig.core
        for override in list(core.tracker.overrides.table.in_force.values())[
            : None if every else 1
        ]:
            self.world.note("the operator removes", override.id)
            self._put(structs.replace(override, until=core.node.epoch + core.node.now))

    def _put(self, override):
        core = self.world.rig.core
        self._commands.append((core.overrides.put(override, 0.0), core, set()))
        self.world.settle()

    def check_overrides(self):
        """Each client has its server's policy, under the overrides of the session's groups."""
        core = self.world.rig.core
        served = {s.id: s for server in self.world.servers for s in server.sessions.values()}
        for held in [s for client in self.world.clients for s in client.lasting()]:
            groups = self.world.rig.table.sessions[held.id.encode()].membership.wanted
            own = [o for o in core.tracker.overrides.table.in_force.values() if o.group in groups]
            cap = min([override.max_down for override in own if override.max_down] or [1 << 32])
            latest = {held.policy, served[held.id].policy}
            latest |= excuses.commands_that_overtook(self.world.ledger, served[held.id])
            rates = {min(cap, policy) for policy in latest}
            require(held.rate in rates, "overrides", f"{held.id} has {held.rate}, not {rates}")
            wanted = {rule.name for override in own for rule in override.rules}
            rules = {name for name in held.rules if not name.isdigit()}
            require(rules == wanted, "overrides", f"{held.id} has {rules}, not {wanted}")

    def delete(self, name):
        self.world.note("the operator deletes", name)
        delete_group(self.world.rig.core.tracker, f"{PROXY};{name}".encode())
        self.world.settle()

    def regroup(self):
        self.world.note("the operator applies the policy now")
        tracker = self.world.rig.core.tracker
        for session in list(tracker.table.sessions.values()):
            regroup_now(tracker, session)
        self.world.settle()

    def check(self):
        """Each command is over, and reports what happened."""
        live = {session.id for client in self.world.clients for session in client.lasting()}
        for command, core, members in self._commands:
            if core is self.world.rig.core:
                require(command.finished >= 0, "one answer", "the operator's command never ends")
                counted = command.succeeded + len(command.failed) + command.skipped
                detail = f"it counts {counted} of {command.size} members"
                require(counted == command.size, "true reports", detail)
                fine = not command.terminates or command.succeeded <= len(members - live)
                require(fine, "true reports", f"{command.succeeded} ended, but {live} are up")
