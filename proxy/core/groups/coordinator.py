"""Who decides that a peer's group command may run, and what its answer is."""

from mypy_extensions import mypyc_attr

from proxy.core.groups.command import PeerCommand
from proxy.core.relay import Job
from proxy.wire import Refusal


@mypyc_attr(allow_interpreted_subclasses=True)
class Coordinator:
    """A proxy on its own decides at once. In a cluster, a subclass asks the other instances."""

    def __init__(self, command: PeerCommand) -> None:
        self.command = command

    def open(self, no_room: Refusal | None) -> None:
        """At the command's arrival: permit it, refuse it, or leave that to `permission`."""
        command = self.command
        refusal = no_room or self.check(command.size + len(command.undecided))
        if refusal is None:
            command.permitted = True
        else:
            command.conclude(command.group_answer().refuse(refusal))

    def permission(self) -> Job:
        return iter(())

    def close(self) -> Job:
        """The members here have all been tried, or none may be."""
        command = self.command
        command.conclude(command.decide(command.report(), command.details()))
        return iter(())

    def check(self, members: int) -> Refusal | None:
        command = self.command
        sender, request = command.sender, command.request
        policy, who = command.tracker.wanted.policy, sender.trusted_name()
        what = request.application, request.command, command.terminates, command.groups
        command.most_members = policy.most_sessions(who, *what)
        return policy.permit(who, *what, members, command.tracker.node.now, sender.hop.name)
