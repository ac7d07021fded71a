"""The cases in which a check cannot hold. Each says why no proxy could do better."""

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.support.messages import DELETE, JOIN


def _never_answered(ledger, request):
    return not any(exchange.answer for exchange in ledger.copies_of(request))


def a_copy_went_unanswered(ledger, number):
    """The proxy had to log one copy of this report, though the server took that or another.

    It owes the client an answer in bounded time, and a server that is silent may or may not have
    the report. Not to log it would lose it whenever the server has not. A termination that it can
    store is its own, and it can wait for that answer.
    """
    stores = not ledger.store_failed
    return any(
        ledger.key_of(exchange.request) in ledger.undeliverable
        or not (exchange.in_time or (stores and apps.is_termination(exchange.request)))
        for exchange in ledger.exchanges.values()
        if number in apps.reports_in(exchange.request)
    )


def report_was_replayed(ledger, number):
    """The report was sent again, and the server refused that copy although it had the first.

    The refusal is the same as for a report that it never had. Only the server knows which it is.
    """
    return any(
        exchange.answer is not None
        and not apps.succeeded(exchange.answer)
        and exchange.request.flags & c.RETRANSMITTED
        and number in apps.reports_in(exchange.request)
        for exchange in ledger.exchanges.values()
    )


def unheard_changes(ledger, session):
    """The groups that a server changed of its own, in answers that never reached the proxy.

    RFC 9390 has no request that asks for a session's groups, and a server says each change once.
    """
    return {
        group
        for request, changes in ledger.changes
        if _never_answered(ledger, request)
        for group, control in changes.items()
        if request.session == session.id or control == DELETE
    }


def policy_was_lost(ledger, session):
    """The last policy was in an answer that a link has lost, and the client then had to get 3002.

    No request makes a server repeat its policy, except the same one again. A client's is not the
    proxy's to send once it has failed it, since its usage would be billed and logged. Its own it
    does send again, unless a later request or newer policy has passed since, or may have in a
    crash: the stored answer would then undo those. Nor does Diameter acknowledge an answer, so the
    proxy cannot tell one that it has passed on and was lost.
    """
    if session.carrier is None:
        return False
    passed_on = any(exchange.in_time for exchange in ledger.copies_of(session.carrier))
    failed = ledger.key_of(session.carrier) in ledger.undeliverable
    if not _never_answered(ledger, session.carrier):
        return passed_on and failed
    return not ledger.is_the_proxys(session.carrier) or ledger.was_passed(session.carrier)


def policy_was_repeated(session, policy):
    """The server retransmitted this older policy after the last one, so it came last too.

    If the first copy never arrived, nothing in it shows its age. A direct link does the same.
    """
    return policy in session.repeated


def commands_that_overtook(ledger, session):
    """The last policy was in the first answer, and these group commands reached the proxy first.

    A server's command can overtake an answer that it made earlier. The proxy sees the same bytes
    in the same order if the command is the older of the two, and must count the session in.
    """
    first = session.carrier is not None and apps.is_first(session.carrier)
    copies = ledger.copies_of(session.carrier) if first else []
    return {policy for exchange in copies for policy in exchange.overtaken_by}


def offer_went_unanswered(ledger, session_id, groups):
    """The server may have accepted an offer of these groups, so its command must count that.

    To leave the session out would pass off a member as served whenever the server has accepted.
    """
    return any(
        exchange.request.session == session_id
        and not exchange.in_time
        and not apps.is_group_command(exchange.request)
        and any(exchange.request.infos.get(group) == JOIN for group in groups)
        for exchange in ledger.exchanges.values()
    )


def calls_that_crossed_a_refusal(pcscf):
    """The proxy failed one copy of a call's request, and the server may have accepted another.

    The proxy cannot ask a P-CSCF which answer it took, so it shows when a peer next uses the call.
    """
    return {call.id for call in pcscf.calls.values() if call.repeated and call.failed}
