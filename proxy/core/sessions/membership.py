"""A session's groups, and how each message changes them (RFC 9390 §4.2). Values in, values out.

The proxy is a client to the server and a server to the client, with one view towards each.
"""

from collections.abc import Callable, Iterable
from typing import Final, NamedTuple

from proxy.policy.policy import Policy
from proxy.wire import NONE, GroupAvps

Groups = frozenset[bytes]
NO_GROUPS: Final[Groups] = frozenset()


class Membership(NamedTuple):
    wanted: Groups = NO_GROUPS  # by the policy
    server: Groups = NO_GROUPS  # agreed with the server
    by_server: Groups = NO_GROUPS  # of those, the ones that the server assigned (§3.3)
    unconfirmed: Groups = NO_GROUPS  # the server may see these otherwise, and must be told
    failed: Groups = NO_GROUPS  # removed when a command failed, until they are offered again
    declined: Groups = NO_GROUPS  # refused by the server, and not offered again
    client: Groups = NO_GROUPS  # agreed with the client
    by_client: Groups = NO_GROUPS  # of those, the ones that the client assigned
    ignored: bool = False  # the server ignored an offer, so none follows (§4.2.1)
    invited: bool = False  # the client has sent Session-Group-Info, so it may be assigned
    restart: int = 0  # marks: one end has, or may have, restarted since it was last heard of


EMPTY: Final = Membership()

# Restart marks, as they are stored. A suspected restart is still to be confirmed.
CLIENT_RESTARTED: Final = 1
SERVER_RESTARTED: Final = 2
CLIENT_SUSPECTED: Final = 4
SERVER_SUSPECTED: Final = 8


def mentioned(m: Membership) -> Groups:
    return m.wanted | m.server | m.unconfirmed | m.client


def mentions(m: Membership, groups: Groups) -> bool:
    outside = groups.isdisjoint(m.client) and groups.isdisjoint(m.server)
    return not (outside and groups.isdisjoint(m.wanted) and groups.isdisjoint(m.unconfirmed))


def current(m: Membership) -> Groups:
    """The groups that a listing shows the session in."""
    return m.wanted - m.failed | m.server | m.client


def at_server(m: Membership) -> Groups:
    """What a server's command acts on. An offer whose answer was lost may have been accepted."""
    return m.server | m.unconfirmed - m.failed


def known_to_server(m: Membership) -> bool:
    """Whether a restart of the server would change anything here."""
    return bool(m.server or m.unconfirmed or m.declined or m.failed or m.ignored)


def marked(m: Membership, marks: int) -> Membership:
    return m._replace(restart=m.restart | marks)


def unmarked(m: Membership, marks: int) -> Membership:
    return m._replace(restart=m.restart & ~marks) if m.restart & marks else m


def with_wanted(m: Membership, wanted: Groups) -> Membership:
    return m if wanted is m.wanted or wanted == m.wanted else m._replace(wanted=wanted)


def translated(groups: Iterable[bytes], translate: Callable[[bytes], Groups]) -> Groups:
    return frozenset([image for group in groups for image in translate(group)])


def asked(m: Membership, policy: Policy) -> Groups:
    return m.wanted | translated(m.by_client, policy.to_server)


def is_addressed(m: Membership, groups: Groups, policy: Policy) -> bool:
    """By an operator. Not in a group that the policy has taken it out of, unknown to its peers."""
    if not groups.isdisjoint(m.wanted):
        return True
    at_server = m.server & (m.by_server | asked(m, policy))
    at_client = m.client & (m.by_client | translated(at_server, policy.to_client))
    return not (groups.isdisjoint(at_server) and groups.isdisjoint(at_client))


def _ordered(groups: Groups) -> tuple[bytes, ...]:
    return tuple(sorted(groups))


# As a client, towards the server


def offer(m: Membership, policy: Policy, opening: bool = False, restate: bool = False) -> GroupAvps:
    """What a request should say. If it says anything, it lists all the session's groups."""
    sought = asked(m, policy) - m.declined - m.failed
    adding = NO_GROUPS if m.ignored else sought - m.server
    keeping = m.server & (m.by_server | sought)
    removing = (m.server | m.unconfirmed) - keeping - adding
    invites = opening or (restate and not (m.ignored or keeping or adding or removing))
    if not (adding or removing or m.unconfirmed or invites or (restate and keeping)):
        return NONE
    return GroupAvps(
        capable=True,
        assigned=_ordered(keeping | adding),
        removed=_ordered(removing),
        invites=invites,
    )


def offered(m: Membership, sent: GroupAvps) -> Membership:
    """Until the answer comes, nobody knows whether the server has made the changes."""
    return m._replace(
        unconfirmed=m.unconfirmed | frozenset(sent.assigned) - m.server | set(sent.removed)
    )


def unanswered(m: Membership, sent: GroupAvps) -> Membership:
    """The server may yet read the request, also after it has removed a group that this lists."""
    return m._replace(unconfirmed=m.unconfirmed.union(sent.assigned, sent.removed))


def crossed(m: Membership, sent: GroupAvps, left: Groups) -> Membership:
    """The server has removed these, and a request on its way there may put the session back in."""
    listed = left.intersection(sent.assigned)
    return m._replace(unconfirmed=m.unconfirmed | listed) if listed else m


def offer_refused(m: Membership, before: Membership, sent: GroupAvps) -> Membership:
    """The server has refused the request, and with it the groups that it newly offered."""
    new = frozenset(sent.assigned) - before.unconfirmed - before.server
    return m._replace(unconfirmed=m.unconfirmed - new)


def withholding(m: Membership, groups: Groups) -> Membership:
    return m._replace(declined=m.declined | groups)


def settled(
    m: Membership, policy: Policy, sent: GroupAvps, answer: GroupAvps, voided: Groups
) -> Membership:
    """After the server's answer, whose word is final, unless a failure has `voided` a group."""
    if late := voided.intersection(answer.assigned):
        m = m._replace(unconfirmed=m.unconfirmed | late, failed=m.failed | late)
    dropped = frozenset(sent.removed)
    void = (m.unconfirmed & m.failed) - dropped  # a command failed while this request was in flight
    confirmed = frozenset(answer.assigned) - void
    before = NO_GROUPS if answer.removes_all else m.server
    server = before - dropped - set(answer.removed + answer.deleted) | confirmed
    new = frozenset(sent.assigned) - m.server
    refused = (new | m.server) - server - dropped - void if answer.has_info() else NO_GROUPS
    sought = asked(m, policy)
    by_server = m.by_server & server | confirmed - new - m.server | confirmed & dropped
    # The request lists all that was in doubt when it left. A later doubt is still open.
    doubted = m.unconfirmed.difference(sent.assigned, dropped) if m.unconfirmed else NO_GROUPS
    # This is what a cohort keeps, so sets that are empty or alike are not kept twice.
    return m._replace(
        server=m.wanted if server == m.wanted else server or NO_GROUPS,
        by_server=by_server or NO_GROUPS,
        unconfirmed=void | doubted or NO_GROUPS,
        failed=(m.failed - server) & (void | sought) or NO_GROUPS,
        declined=(m.declined | refused) - server & sought or NO_GROUPS,
        ignored=m.ignored or (not answer.has_info() and bool(new or sent.invites)),
    )


def after_stale_answer(
    m: Membership, joined: Groups, left: Groups, servers_own: Groups
) -> Membership:
    """After an answer that may be out of date. The next request settles what it changed."""
    joined, left = joined - m.server, left & m.server
    return m._replace(
        server=m.server - left | joined & servers_own - m.failed,
        by_server=m.by_server - left | joined & servers_own - m.failed,
        unconfirmed=m.unconfirmed | joined | left,
    )


def told_by_server(m: Membership, request: GroupAvps) -> Membership:
    """After a server's request. It may remove only what it has assigned (§3.3)."""
    leaving = m.by_server if request.removes_all else m.by_server & set(request.removed)
    joining = frozenset(request.assigned) - (m.server - leaving)
    return m._replace(
        server=m.server - leaving | joining,
        by_server=m.by_server - leaving | joining,
        failed=m.failed - joining,
        declined=m.declined - joining,
    )


def unconfirmed_since(m: Membership, before: Membership) -> Membership:
    return m._replace(unconfirmed=m.unconfirmed | m.server ^ before.server)


def told_early(m: Membership, request: GroupAvps) -> Membership:
    """Keeps what a server's request says until the session's first answer, which it overtook."""
    joined = m.by_server - set(request.removed) | set(request.assigned)
    return m._replace(by_server=joined, unconfirmed=m.unconfirmed | joined | set(request.removed))


def echo(m: Membership, request: GroupAvps) -> GroupAvps:
    """The answer to a server's request shows each group that it named as it now stands."""
    named = frozenset(request.assigned + request.removed + request.deleted)
    return GroupAvps(
        capable=True,
        assigned=_ordered(m.server if request.removes_all else named & m.server),
        removed=_ordered(named - m.server),
        invites=request.invites,
        removes_all=request.removes_all and not m.server,
        extras=request.extras,
    )


def removed_on_failure(m: Membership, groups: Groups, tell: bool) -> Membership:
    """A failed command takes the session out of these groups at the server (§4.4.3)."""
    lost = groups & (m.server | m.unconfirmed)
    return m._replace(
        server=m.server - lost,
        by_server=m.by_server - lost,
        unconfirmed=m.unconfirmed | lost if tell else m.unconfirmed,
        failed=m.failed | lost,
    )


def leaving_on_failure(m: Membership, groups: Groups) -> Membership:
    """The same if the answer has not named it. It is a member until the server has been told."""
    lost = groups & (m.server | m.unconfirmed)
    return m._replace(
        server=m.server | lost - m.failed, by_server=m.by_server - lost, failed=m.failed | lost
    )


def offered_again(m: Membership) -> Membership:
    """What a failure removed may be offered again, once the server has heard of the removal."""
    return m._replace(failed=m.failed & m.unconfirmed) if m.failed else m


def failed_for_all(m: Membership, groups: Groups) -> Membership:
    return removed_on_failure(m, groups, tell=False)


def deleted(m: Membership, groups: Groups) -> Membership:
    return m._replace(
        server=m.server - groups, by_server=m.by_server - groups, unconfirmed=m.unconfirmed - groups
    )


def deletion_sent(m: Membership, groups: Groups) -> Membership:
    return m._replace(unconfirmed=m.unconfirmed | m.server & groups)


def deleted_by_operator(m: Membership, groups: Groups) -> Membership:
    return m._replace(
        wanted=m.wanted - groups,
        by_server=m.by_server - groups,
        by_client=m.by_client - groups,
        declined=m.declined | groups,
    )


def deleted_at_server(m: Membership, groups: Groups) -> Membership:
    return m._replace(
        server=m.server - groups,
        by_server=m.by_server - groups,
        declined=m.declined | groups & m.by_client,
    )


def server_suspected(m: Membership, _: Groups) -> Membership:
    return marked(m, SERVER_SUSPECTED)


def server_restarted(m: Membership, _: Groups = NO_GROUPS) -> Membership:
    """Also for a session that has moved to a server which knows nothing of it."""
    client_side = Membership(client=m.client, by_client=m.by_client, invited=m.invited)
    return client_side._replace(wanted=m.wanted, restart=m.restart & ~SERVER_SUSPECTED)


def server_lost(m: Membership, _: Groups) -> Membership:
    return marked(server_restarted(m), SERVER_RESTARTED)


# As a server, towards the client


def asked_by_client(m: Membership, policy: Policy, request: GroupAvps) -> Membership:
    """Before the answer. A client may remove only what it has assigned (§3.3)."""
    if not request.has_info():
        return m
    staying = NO_GROUPS if request.removes_all else m.by_client - set(request.removed)
    joining = frozenset(request.assigned) - (m.client - m.by_client) - staying
    declined = m.declined - translated(joining, policy.to_server)  # it may ask again
    return m._replace(by_client=staying | joining, declined=declined, invited=True)


def told_to_client(
    m: Membership, policy: Policy, request: GroupAvps, restate: bool, first: bool
) -> tuple[Membership, GroupAvps]:
    """What to tell the client, and the membership once it has been told."""
    if not m.invited:
        return m, NONE
    rejected = [g for g in m.by_client if NO_GROUPS < policy.to_server(g) <= m.declined]
    by_client = m.by_client - set(rejected)
    view = by_client | translated(m.server & (m.by_server | m.wanted), policy.to_client)
    view -= set(request.removed) - m.client  # its removal after a failed command stands (§4.4.3)
    view -= set(request.deleted) - m.client
    if view == m.client and not request.has_info() and not restate:
        return m, NONE
    named = m.client | set(request.assigned + request.removed + request.deleted)
    if first and not view.issuperset(request.assigned):  # §4.2.1: if one fails, all do
        refusal = GroupAvps(
            removed=_ordered(named), removes_all=request.invites, extras=request.extras
        )
        return forgotten_by_client(m), refusal
    return m._replace(client=view, by_client=by_client), GroupAvps(
        assigned=_ordered(view),
        removed=_ordered(named - view),
        invites=request.invites,
        removes_all=restate or (request.removes_all and not view),
        extras=request.extras,
    )


def left_at_client(m: Membership, groups: Groups) -> Membership:
    return m._replace(client=m.client - groups, by_client=m.by_client - groups)


def unassigned_by_client(m: Membership, groups: Groups) -> Membership:
    return m._replace(by_client=m.by_client - groups)


def unheard_by_client(m: Membership, before: Membership) -> Membership:
    return m._replace(client=before.client)


def forgotten_by_client(m: Membership) -> Membership:
    return m._replace(client=NO_GROUPS, by_client=NO_GROUPS, invited=False)


def client_suspected(m: Membership, _: Groups) -> Membership:
    return marked(m, CLIENT_SUSPECTED)


def client_cleared(m: Membership, _: Groups) -> Membership:
    return unmarked(m, CLIENT_SUSPECTED)


def client_restarted(m: Membership, _: Groups) -> Membership:
    return marked(unmarked(forgotten_by_client(m), CLIENT_SUSPECTED), CLIENT_RESTARTED)


Change = Callable[[Membership, Groups], Membership]

# What may be done to whole cohorts. None adds a group, and the store knows each by its name.
_CHANGES: Final[list[Change]] = [
    deletion_sent, deleted, deleted_at_server, deleted_by_operator, failed_for_all, left_at_client,
    unassigned_by_client, server_suspected, server_restarted, server_lost, client_suspected,
    client_cleared, client_restarted,
]  # fmt: skip
REWRITES: Final = {change.__name__: change for change in _CHANGES}
