"""An operator's own group commands. They act on what the policy wants, whatever the peers know."""

from proxy.core.apps.base import Profile
from proxy.core.groups.fanout import Copy, Fanout, result_of
from proxy.core.relay.endpoints import Endpoint
from proxy.core.relay.hop import Hop
from proxy.core.relay.jobs import Job
from proxy.core.sessions import membership
from proxy.core.sessions.membership import Membership
from proxy.core.sessions.table import OPEN, SYNC, Session
from proxy.core.transactions import own_requests
from proxy.core.transactions.tracker import Tracker
from proxy.wire import avp, codes, group_avps
from proxy.wire.avp import Refusal
from proxy.wire.message import Message


class OperatorCommand(Fanout):
    """Terminates or re-authorizes. Each client's follow-up then goes to the server as usual."""

    def __init__(
        self, tracker: Tracker, groups: tuple[bytes, ...], ends: bool, rate: float
    ) -> None:
        super().__init__(tracker, False, ends, groups)
        self.sender_name = "operator"
        self.description = "terminate" if ends else "reauth"
        self.rate = rate
        self.unsupported: dict[str, int] = {}  # members by application, which has no such command
        for cohort in tracker.table.cohorts_of(groups):
            known, profile = cohort.membership, cohort.binding.profile
            if (known.wanted | known.server | known.client).isdisjoint(groups):
                continue
            if ends or profile.reauthorizes:
                self.add(cohort)
            else:
                count = self.unsupported.get(profile.name, 0)
                self.unsupported[profile.name] = count + len(cohort.sessions)

    def command_for(self, profile: Profile) -> int:
        return profile.release_command if self.ends else codes.RE_AUTH

    def compose(self, copy: Copy, hop: Hop) -> bytes:
        profile = copy.session.cohort.binding.profile
        avps = profile.release_avps if self.ends else own_requests.AUTHORIZE_ONLY
        return own_requests.envelope(copy.session, hop) + avps

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, alone: bool
    ) -> None:
        result, ended = result_of(answer), session.state != OPEN
        self.tracker.lifecycle.client_answered(session, result, self.ends)
        if codes.is_success(result) or (self.ends and result == codes.UNKNOWN_SESSION_ID):
            self.succeeded += 1
        elif ended or (self.cancelled and answer is None):
            self.skip(session)
        else:
            self.fail(session, result)

    def run(self) -> Job:
        while self.is_busy():
            yield self.step()
        self.result = codes.SUCCESS
        if self.failed or self.cancelled:
            self.result = codes.LIMITED_SUCCESS if self.succeeded else codes.UNABLE_TO_COMPLY


def delete_group(tracker: Tracker, group: bytes) -> int:
    """Delete a group of the proxy's own (RFC 9390 §4.3). Returns how many sessions it had.

    Those sessions are not offered it again. New ones are, as long as a policy rule gives it.
    """
    if group_avps.owner(group) != tracker.node.owner:
        owner = avp.printable(group_avps.owner(group))
        raise Refusal(
            codes.AUTHORIZATION_REJECTED, f"only its owner, {owner}, may delete the group"
        )
    cohorts = tracker.table.cohorts_of((group,))
    gone = frozenset((group,))

    def without(groups: Membership) -> Membership:
        return groups._replace(
            wanted=groups.wanted - gone,
            by_server=groups.by_server - gone,
            by_client=groups.by_client - gone,
            declined=groups.declined | gone,
        )

    tracker.table.rewrite(cohorts, without)
    # One request tells each server. Until it is answered, the server's commands still count.
    messengers: dict[Endpoint, Session] = {}
    for cohort in cohorts:
        if group in cohort.membership.server:
            tracker.assignment.announce_deletion(cohort.binding.server, gone)
            for session in cohort.sessions:
                if session.state == OPEN:
                    messengers[cohort.binding.server] = session
                    break
    for session in messengers.values():
        tracker.lifecycle.mark(session, SYNC, 0.0)
    return sum([len(cohort.sessions) for cohort in cohorts])


def regroup_now(tracker: Tracker, session: Session) -> bool:
    """Apply the current policy to a live session at once. Returns whether its groups change."""
    if session.state != OPEN:
        return False
    before = session.cohort.membership
    tracker.assignment.refresh(session, None)
    groups = session.cohort.membership
    aware = session.cohort.binding.server.is_aware()
    if aware and membership.offer(groups, tracker.assignment.policy, False, False).has_info():
        tracker.lifecycle.mark(session, SYNC, 0.0)
    return groups.wanted != before.wanted
