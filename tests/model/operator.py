"""The operator's commands, given as the control socket's handlers give them."""

from proxy.core.groups.operator import OperatorCommand, delete_group, regroup_now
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
