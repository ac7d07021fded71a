"""An operator's own group commands. They act on what the policy wants, whatever the peers know."""

from proxy.core.apps.base import Profile
from proxy.core.groups.fanout import Copy, Fanout
from proxy.core.relay import Endpoint, Hop, Job
from proxy.core.sessions import Session, membership
from proxy.core.transactions import own_request
from proxy.core.transactions.own_request import result_of
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, Refusal, avp, codes, group_avps


def supports(profile: Profile, terminates: bool, refreshes: bool) -> bool:
    """Whether the application has a request for this command of the operator's."""
    return terminates or profile.reauthorizes or (refreshes and profile.proxy_may_update)


class OperatorCommand(Fanout):
    """Terminates or re-authorizes. Each client's follow-up then goes to the server as usual."""

    refreshes = False

    def __init__(
        self, tracker: Tracker, groups: tuple[bytes, ...], terminates: bool, rate: float
    ) -> None:
        super().__init__(tracker, to_server=False, terminates=terminates, groups=groups)
        self.sender_name = "operator"
        self.outdates_policy = False
        self.description = "terminate" if terminates else "reauth"
        self.rate = rate
        self._counted = 0
        self.unsupported: dict[str, int] = {}  # members by application, which has no such command
        self._named, self._policy = frozenset(groups), tracker.wanted.policy
        for cohort in tracker.table.cohorts_of(groups):
            profile = cohort.ends.profile
            if not membership.is_addressed(cohort.membership, self._named, self._policy):
                continue
            if supports(profile, terminates, self.refreshes):
                self.add(cohort)
            else:
                count = self.unsupported.get(profile.name, 0)
                self.unsupported[profile.name] = count + len(cohort.sessions)

    def is_due(self, session: Session) -> bool:
        """A reload while it runs spares those whom it takes out of the groups."""
        policy = self.tracker.wanted.policy
        if policy is self._policy or not session.is_live():
            return session.is_live()
        groups = membership.with_wanted(session.membership, session.groups_under(policy))
        return membership.is_addressed(groups, self._named, policy)

    def command_for(self, profile: Profile) -> int:
        return profile.release_command if self.terminates else codes.RE_AUTH

    def compose(self, copy: Copy, hop: Hop) -> bytes:
        profile = copy.session.profile
        avps = profile.release_avps if self.terminates else own_request.AUTHORIZE_ONLY
        return own_request.envelope(copy.session, hop) + avps

    def member_answered(
        self, session: Session, hop: Hop | None, answer: Message | None, asked: float, alone: bool
    ) -> None:
        result, ended = result_of(answer), not session.is_live()
        self.client_answered(session, answer, asked)
        if self.terminates and (codes.is_success(result) or not (ended or session.is_live())):
            self.releases.waiting.append(session)
        elif codes.is_success(result):
            self.succeeded += 1
        elif ended or (self.cancelled and answer is None):
            self.skip(session)
        else:
            self.note_vendor(session, answer)
            self.fail(session, result)

    def run(self) -> Job:
        while self.is_busy():
            self._count_releases(self.releases.collect())
            yield self.step()
        for progress in self.releases.run():
            self._count_releases(progress)
            if self.cancelled:
                break
            yield progress
        self.skipped += self.releases.moved + len(self.releases.waiting)
        self.sum_up()

    def _count_releases(self, progress: bool) -> None:
        """A member has succeeded once it has ended, whatever its client has answered."""
        if progress:
            self.succeeded = self.releases.ended
            for session in self.releases.still_up[self._counted :]:
                self.fail(session, codes.SUCCESS)
            self._counted = len(self.releases.still_up)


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
    # One request tells each server. Until it is answered, the server's commands still count.
    messengers: dict[Endpoint, Session] = {}
    for cohort in cohorts:
        if cohort.ends.server not in messengers and group in cohort.membership.server:
            tracker.deletions.announce(cohort.ends.server, gone)
            for session in cohort.sessions:
                if session.is_live():
                    messengers[cohort.ends.server] = session
                    break
    tracker.table.rewrite(cohorts, membership.deleted_by_operator, gone)
    for session in messengers.values():
        tracker.work.sync(session)
    return sum([len(cohort.sessions) for cohort in cohorts])


def regroup_now(tracker: Tracker, session: Session) -> bool:
    """Apply the current policy to a live session at once. Returns whether its groups change."""
    if not session.is_live():
        return False
    before = session.membership
    tracker.wanted.refresh(session, None)
    tracker.work.offer_again(session)
    groups = session.membership
    aware = session.server.is_aware()
    if aware and membership.offer(groups, tracker.wanted.policy).has_info():
        tracker.work.sync(session)
    return groups.wanted != before.wanted
