"""Applies the policy's rewrites to what leaves. The proxy itself acts on a message as it came."""

from proxy.core.relay.hop import Facts, Hop, Transaction
from proxy.policy.policy import Context
from proxy.policy.rewrites import Rewrites, edited
from proxy.wire import Message, build, codes


def request(rewrites: Rewrites, hop: Hop, transaction: Transaction, body: bytes) -> bytes:
    flags, command, application = transaction.flags, transaction.command, transaction.application
    message = Message(build(flags, command, application, 0, 0, body))
    context, shared, personal = transaction.facts() or _unknown(hop, message)
    return _rewritten(rewrites, hop, context, (shared, personal), message)


def answer(rewrites: Rewrites, hop: Hop, asked: Message, data: bytes, facts: Facts | None) -> bytes:
    """What the answer does not say, its request may."""
    context, shared, personal = facts or _unknown(hop, asked)
    subject, message = rewrites.selector.subject(context, (shared, personal), asked), Message(data)
    body = _rewritten(rewrites, hop, context, (subject.shared, subject.personal), message)
    ids = message.header_application, message.hop_by_hop, message.end_to_end
    changed = Message(build(message.flags, message.command, *ids, body))
    if changed.result == message.result:
        return changed.data
    error = codes.ERROR if codes.is_protocol_error(changed.result) else 0
    return build(message.flags & ~codes.ERROR | error, message.command, *ids, body)


def _unknown(hop: Hop, request: Message) -> Facts:
    """For a message that is no one session's."""
    if hop.is_server:
        return Context(b"", request.origin_realm.lower(), request.application), b"", b""
    return Context(hop.name, hop.realm().lower(), request.application), b"", b""


def _rewritten(
    rewrites: Rewrites, hop: Hop, context: Context, kept: tuple[bytes, bytes], message: Message
) -> bytes:
    body = message.body
    for rewrite in rewrites.matching(context, kept, message, hop.is_server):
        if rewrite.peers.match(hop.name):
            before, body = body, edited(body, message.flags, rewrite.edits)
            rewrite.hits += body != before
    return body
