"""The cases in which a check cannot hold, whatever the proxy does. Each is one function."""

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.support.messages import DELETE, JOIN


def answer_was_lost(ledger, request):
    """The proxy never had this request's answer in time, so it cannot know what was in it."""
    return not any(exchange.in_time for exchange in ledger.copies_of(request))


def was_given_up(ledger, request):
    """The proxy had to answer 3002, and the server took this or another copy all the same."""
    return ledger.key_of(request) in ledger.undeliverable or answer_was_lost(ledger, request)


def a_copy_went_unanswered(ledger, number):
    """The proxy had to log one copy of this report, though the server took that or another."""
    return any(
        ledger.key_of(exchange.request) in ledger.undeliverable or not exchange.in_time
        for exchange in ledger.exchanges.values()
        if number in apps.reports_in(exchange.request)
    )


def unheard_changes(ledger, session):
    """The groups that a server changed in answers that never reached the proxy."""
    return {
        group
        for request, changes in ledger.changes
        if not any(exchange.answer for exchange in ledger.copies_of(request))
        for group, control in changes.items()
        if request.session == session.id or control == DELETE
    }


def policy_was_lost(ledger, session):
    """The last policy was in an answer, and the proxy had to fail the request without it."""
    return session.carrier is not None and was_given_up(ledger, session.carrier)


def policy_was_repeated(session, policy):
    """The server retransmitted this older policy after the last one, so it came last too."""
    return policy in session.repeated


def command_overtook_assignment(ledger, session, policy):
    """The last policy was in the first answer, and a group command reached the proxy before it.

    A server's command can overtake an answer that it made earlier. The proxy cannot tell that
    from a command that is the older of the two, and counts the session in.
    """
    first = session.carrier is not None and apps.is_first(session.carrier)
    copies = ledger.copies_of(session.carrier) if first else []
    return any(policy in exchange.overtaken_by for exchange in copies)


def offer_went_unanswered(ledger, session_id, groups):
    """The server may have accepted an offer of these groups, so its command must count that."""
    return any(
        exchange.request.session == session_id
        and not exchange.in_time
        and not apps.is_group_command(exchange.request)
        and any(exchange.request.infos.get(group) == JOIN for group in groups)
        for exchange in ledger.exchanges.values()
    )


def report_was_replayed(ledger, number):
    """The client sent it again, and the server, which had ended the session, refused that copy.

    Only the server knows that it had the first. The usage log says that it may have.
    """
    return any(
        exchange.answer is not None
        and not apps.succeeded(exchange.answer)
        and exchange.request.flags & c.RETRANSMITTED
        and number in apps.reports_in(exchange.request)
        for exchange in ledger.exchanges.values()
    )
