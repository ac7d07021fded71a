"""What the proxy has yet to do for a session. It is stored, so a crash leaves no queue to mend."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

from proxy.core.apps.grant import UNKNOWN, Grant
from proxy.core.peers import Node
from proxy.core.sessions import bits, membership
from proxy.core.sessions.session import MAX_KEPT_SIZE, Session
from proxy.core.sessions.states import State
from proxy.core.sessions.table import SessionTable
from proxy.core.sessions.timers import Timers

_MAX_REFUSALS: Final = 5
_MAX_DOUBLINGS: Final = 7


@dataclass
class Work:
    _node: Node
    _table: SessionTable
    _timers: Timers
    lost_updates: dict[Session, None] = field(default_factory=dict)  # to be sent again

    @property
    def grace(self) -> float:
        return self._node.config.timeouts.grace

    def retry(self, session: Session, refused: bool) -> bool:
        """Look at the session again later, unless its peer has refused too often."""
        if refused and session._bits // bits.REFUSAL + 1 >= _MAX_REFUSALS:
            self.reset_tries(session)
            self._node.drop("chore_abandoned")
            return False
        if not session.is_final():
            tries = int(session._bits % bits.REFUSAL // bits.TRY)
            timeouts = self._node.config.timeouts
            session._bits += (bits.REFUSAL if refused else 0) + (
                bits.TRY if tries < _MAX_DOUBLINGS else 0
            )
            self._timers.add(
                session, min(timeouts.reconnect * (1 << tries), timeouts.reconnect_max)
            )
        return True

    def has_failed(self, session: Session) -> bool:
        return session._bits >= bits.TRY

    def was_refused(self, session: Session) -> bool:
        return session._bits >= bits.REFUSAL

    def forget_refusals(self, session: Session) -> None:
        session._bits &= bits.REFUSAL - 1

    def reset_tries(self, session: Session) -> None:
        session._bits &= bits.TRY - 1

    # Audits: asking the client whether it has the session

    def audit(self, session: Session, delay: float = 0.0) -> None:
        self._schedule(session, bits.AUDIT, delay)

    def audit_if_stale(self, session: Session, silent_since: int, expired_by: int) -> None:
        expired = 0 < session._rare.expires < expired_by
        if (expired or session._seen < silent_since) and not session.needs_audit():
            if expired:
                session._rare.expires = 0
            self.audit(session)

    def reconfirm(self, session: Session) -> None:
        """The client may have missed its last answer. It gets time to ask again."""
        if session.state is State.DROPPED:
            self._set(session, bits.RELEASE)
        else:
            self._schedule(
                session,
                bits.AUDIT | (bits.RESTATE if session.membership.invited else 0),
                self.grace,
            )

    def retry_audit(self, session: Session, audit: bool, restate: bool, refused: bool) -> bool:
        again = self.retry(session, refused)
        if again:
            self._set(session, (bits.AUDIT if audit else 0) | (bits.RESTATE if restate else 0))
        return again

    def audited(self, session: Session) -> None:
        """Where the audit has a follow-up, that lists the groups, and so no update is due."""
        prompted = session.profile.reauthorizes and session._bits & bits.LIST_GROUPS
        # One that has been set for later meanwhile is for a doubt that this answer has crossed.
        done = 0 if self._timers.is_set(session) else bits.AUDIT
        self._clear(session, done | bits.SYNC if prompted else done)
        session._seen = self._node.second
        self.reset_tries(session)

    def cancel_audit(self, session: Session) -> None:
        self._clear(session, bits.AUDIT)

    def alive(self, session: Session) -> None:
        """The client has sent a request for the session, so no audit is due."""
        if not session.needs_restating():
            session._bits &= ~bits.AUDIT
        self.heard(session)

    def heard(self, session: Session) -> None:
        """An answer says less: it may have crossed the error that an audit is due for."""
        # A client that knows of groups may have missed just those.
        if not session.membership.invited or not self.may_be_unread(session, self._node.second):
            session._bits &= ~bits.UNREAD
        if session.membership.restart:  # it has outlived the restart, if there was one
            marks = membership.CLIENT_RESTARTED | membership.CLIENT_SUSPECTED
            session.client.has_old_session |= session.membership.restart & marks != 0
            self._table.regroup(session, membership.unmarked(session.membership, marks))
        session._seen = self._node.second

    def mark_unread(self, session: Session) -> None:
        """The client's view of it is changing: if the message is lost, it must be told again."""
        self._set(session, bits.UNREAD)
        session._seen = self._node.second

    def restated(self, session: Session) -> None:
        session._bits &= ~(bits.RESTATE | bits.AUDIT)
        self.mark_unread(session)

    def may_be_unread(self, session: Session, second: float) -> bool:
        """Whether its last answer may still have been on its way at that time."""
        recent = session._seen + 1 >= second - self._node.request_timeout
        return recent and session._bits & bits.UNREAD != 0

    def told_since(self, session: Session, second: float) -> bool:
        return session._bits & bits.UNREAD != 0 and session._seen + 1 >= second

    # Releases: telling the client to end it

    def release(self, session: Session) -> None:
        self._schedule(session, bits.RELEASE, 0.0)

    def released(self, session: Session) -> None:
        self._clear(session, bits.RELEASE)
        self._timers.add(session, self.grace)

    # Pushes: policy from an answer that the client did not ask for

    def push_sent(self, session: Session, policy: bytes) -> None:
        """It is kept until it is answered, so that it is sent again after a crash."""
        session._own_rare().policy = policy if len(policy) <= MAX_KEPT_SIZE else b""
        self._clear(session, bits.PUSH | bits.REPORTING | bits.SUPERSEDED)

    def push_over(self, session: Session) -> None:
        session._rare.policy = b""
        session._bits &= ~bits.REPORTING
        self._table.touch(session)

    def push_reported(self, session: Session, policy: bytes) -> None:
        """It stays until the server has heard of its failure, or newer policy has passed."""
        session._own_rare().policy = policy
        self._set(session, bits.REPORTING)

    def push_superseded(self, session: Session) -> None:
        self.update_over(session)  # its stored answer would be older too
        session._bits |= bits.SUPERSEDED

    def is_reporting(self, session: Session) -> bool:
        return session._bits & bits.REPORTING != 0

    def is_latest_push(self, session: Session, policy: bytes) -> bool:
        return session._rare.policy is policy and not session._bits & bits.SUPERSEDED

    def retry_push(self, session: Session, policy: bytes, refused: bool) -> bool:
        again = self.retry(session, refused)
        if again:
            session._own_rare().policy = policy
            session._bits &= ~bits.REPORTING
            self._set(session, bits.PUSH)
        return again

    def unsent_policy(self, session: Session) -> bytes:
        return session._rare.policy

    # Overrides

    def note_grant(self, session: Session, grant: Grant, stored: bool = True) -> None:
        if grant is not session._grant:
            session._grant = grant
            if stored:
                self._table.touch_grant(session)

    def note_granted(self, sessions: Iterable[Session], granted: bytes) -> list[Session]:
        """For many at once. Returns those that have changed, which the caller stores in slices."""
        changed, before, after = [], UNKNOWN, UNKNOWN.after(granted)
        for session in sessions:
            if session._grant is not before:
                before, after = session._grant, session._grant.after(granted)
            if after is not before:
                session._grant = after
                changed.append(session)
        return changed

    def is_first_answer(self, session: Session, repeat: bool) -> bool:
        """Whether an answer is news. A server repeats its stored one, though it has said more."""
        known = repeat and session._bits & bits.GRANTED != 0
        self.note_answer(session)
        return not known

    def note_answer(self, session: Session) -> None:
        session._bits |= bits.GRANTED

    def await_first_answer(self, session: Session) -> None:
        session._bits &= ~bits.GRANTED

    def set_override_due(self, session: Session, due: bool) -> None:
        """It is not stored, since it follows from the grant. Other work keeps its time."""
        session._bits = session._bits & ~bits.OVERRIDE | (bits.OVERRIDE if due else 0)
        if due and not self._timers.is_set(session):
            self._timers.add(session, 0.0)

    # Telling the server of the session's groups

    def sync(self, session: Session, delay: float = 0.0) -> None:
        self._schedule(session, bits.SYNC, delay)

    def update_sent(self, session: Session, end_to_end: int) -> None:
        """The proxy's own. Its id is stored, so that a crash does not lose its answer for good."""
        if session._renumbering is not None and session._renumbering.unanswered != end_to_end:
            session._renumbering.unanswered = end_to_end
            self._table.touch(session)

    def update_lost(self, session: Session) -> None:
        if session.is_live():
            self.lost_updates[session] = None

    def update_over(self, session: Session) -> None:
        self.update_sent(session, -1)
        if self.lost_updates:
            self.lost_updates.pop(session, None)

    def restore_update(self, session: Session, end_to_end: int) -> None:
        if session._renumbering is not None:
            session._renumbering.unanswered = session._renumbering.stored_unanswered = end_to_end
            self.update_lost(session)
            self.sync(session, self.grace)

    def offer_again(self, session: Session) -> None:
        """The wanted groups that a failed command has taken."""
        if not session.membership.failed.isdisjoint(session.membership.wanted):
            self._schedule(session, bits.SYNC | bits.OFFER_AGAIN, 0.0)

    def offer_with_next_request(self, session: Session) -> None:
        session._bits |= bits.OFFER_AGAIN

    def has_offer(self, session: Session) -> bool:
        return session._bits & bits.OFFER_AGAIN != 0

    def take_offer_again(self, session: Session) -> None:
        """A request to the server is being made. The removal goes first, if it has not yet."""
        if session._bits & bits.OFFER_AGAIN:
            self._table.regroup(session, membership.offered_again(session.membership))
            session._bits &= ~bits.OFFER_AGAIN
            session._bits |= bits.SYNC | bits.OFFER_AGAIN if session.membership.failed else 0

    def require_sync(self, session: Session) -> None:
        """The caller sees to the time."""
        session._bits |= bits.SYNC

    def retry_sync(self, session: Session, refused: bool) -> None:
        if self.retry(session, refused):
            self._set(session, bits.SYNC)

    def list_groups(self, session: Session) -> None:
        session._bits |= bits.LIST_GROUPS

    def take_sync(self, session: Session) -> bool:
        """A request to the server is being made. Returns whether it must list the groups."""
        unproven = session.membership.restart & membership.SERVER_SUSPECTED != 0
        due = unproven or session._bits & (bits.SYNC | bits.LIST_GROUPS) != 0
        session._bits &= ~(bits.SYNC | bits.LIST_GROUPS)
        return due

    def offer_sent(self, session: Session) -> None:
        session._bits |= bits.OFFERING

    def offer_over(self, session: Session) -> bool:
        """Returns whether there was one."""
        offering = session._bits & bits.OFFERING != 0
        if offering:
            self._clear(session, bits.OFFERING)
        return offering

    def _schedule(self, session: Session, flags: int, delay: float) -> None:
        if session.is_live():
            self._set(session, flags)
            if session.state is State.OPEN:  # a released one keeps the time that it has
                self._timers.add(session, delay)

    def _set(self, session: Session, flags: int) -> None:
        session._bits |= flags
        self._table.touch(session)

    def _clear(self, session: Session, flags: int) -> None:
        session._bits &= ~flags
        self._table.touch(session)
