"""A session's groups, and how each message changes them (RFC 9390 §4.2). Values in, values out.

The proxy is a client to the server and a server to the client, with one view towards each.
"""

from collections.abc import Callable, Iterable
from typing import Final, NamedTuple

from proxy.policy.policy import Policy
from proxy.wire.group_avps import NONE, GroupAvps

Groups = frozenset[bytes]
NO_GROUPS: Final[Groups] = frozenset()


class Membership(NamedTuple):
    wanted: Groups = NO_GROUPS  # by the policy
    server: Groups = NO_GROUPS  # agreed with the server
    by_server: Groups = NO_GROUPS  # of those, the ones that the server assigned (§3.3)
    unsure: Groups = NO_GROUPS  # the server may see these otherwise, and must be told
    lapsed: Groups = NO_GROUPS  # taken by a failed command, until the session's next own request
    declined: Groups = NO_GROUPS  # refused by the server, and not offered again
    client: Groups = NO_GROUPS  # agreed with the client
    by_client: Groups = NO_GROUPS  # of those, the ones that the client assigned
    ignored: bool = False  # the server ignored an offer, so none follows (§4.2.1)
    invited: bool = False  # the client has sent Session-Group-Info, so it may be assigned
    doom: int = 0  # one end has restarted, and the sweep that ends the session may not be through


EMPTY: Final = Membership()

CLIENT_RESTARTED: Final = 1
SERVER_RESTARTED: Final = 2


def mentioned(m: Membership) -> Groups:
    return m.wanted | m.server | m.unsure | m.client


def current(m: Membership) -> Groups:
    """The groups that a listing shows the session in."""
    return m.wanted - m.lapsed | m.server | m.client


def at_server(m: Membership) -> Groups:
    """What a server's command acts on. An offer whose answer was lost may have been accepted."""
    return m.server | m.unsure - m.lapsed


def translated(groups: Iterable[bytes], translate: Callable[[bytes], Groups]) -> Groups:
    return frozenset([image for group in groups for image in translate(group)])


def _asked(m: Membership, policy: Policy) -> Groups:
    return m.wanted | translated(m.by_client, policy.to_server)


def _ordered(groups: Groups) -> tuple[bytes, ...]:
    return tuple(sorted(groups))


# As a client, towards the server


def offer(m: Membership, policy: Policy, opening: bool, restate: bool) -> GroupAvps:
    """What a request should say. If it says anything, it lists all the session's groups."""
    sought = _asked(m, policy) - m.declined - m.lapsed
    adding = NO_GROUPS if m.ignored else sought - m.server
    keeping = m.server & (m.by_server | sought)
    removing = (m.server | m.unsure) - keeping - adding
    invites = opening or (restate and not (m.ignored or keeping or adding or removing))
    if not (adding or removing or m.unsure or invites or (restate and keeping)):
        return NONE
    return GroupAvps(
        capable=True,
        assigned=_ordered(keeping | adding),
        removed=_ordered(removing),
        invites=invites,
    )


def offered(m: Membership, sent: GroupAvps) -> Membership:
    """Until the answer comes, nobody knows whether the server has made the changes."""
    return m._replace(unsure=m.unsure | frozenset(sent.assigned) - m.server | set(sent.removed))


def settled(m: Membership, policy: Policy, sent: GroupAvps, got: GroupAvps) -> Membership:
    """After the server's answer, whose word is final."""
    dropped = frozenset(sent.removed)
    void = (m.unsure & m.lapsed) - dropped  # a command failed while this request was in flight
    confirmed = frozenset(got.assigned) - void
    before = NO_GROUPS if got.removes_all else m.server
    server = before - dropped - set(got.removed + got.deleted) | confirmed
    new = frozenset(sent.assigned) - m.server
    refused = (new | m.server) - server - dropped - void if got.has_info() else NO_GROUPS
    asked = _asked(m, policy)
    by_server = m.by_server & server | confirmed - new - m.server | confirmed & dropped
    # This is what a cohort keeps, so sets that are empty or alike are not kept twice.
    return m._replace(
        server=m.wanted if server == m.wanted else server or NO_GROUPS,
        by_server=by_server or NO_GROUPS,
        unsure=(void if sent.has_info() else m.unsure) or NO_GROUPS,
        lapsed=(m.lapsed - server) & (void | asked) or NO_GROUPS,
        declined=(m.declined | refused) - server & asked or NO_GROUPS,
        ignored=m.ignored or (not got.has_info() and bool(new or sent.invites)),
    )


def doubted(m: Membership, joined: Groups, left: Groups, servers_own: Groups) -> Membership:
    """After an answer that may be out of date. The next request settles what it changed."""
    joined, left = joined - m.server, left & m.server
    return m._replace(
        server=m.server - left | joined & servers_own - m.lapsed,
        by_server=m.by_server - left | joined & servers_own - m.lapsed,
        unsure=m.unsure | joined | left,
    )


def told_by_server(m: Membership, said: GroupAvps) -> Membership:
    """After a server's request. It may remove only what it has assigned (§3.3)."""
    leaving = m.by_server if said.removes_all else m.by_server & set(said.removed)
    joining = frozenset(said.assigned) - (m.server - leaving)
    return m._replace(
        server=m.server - leaving | joining,
        by_server=m.by_server - leaving | joining,
        lapsed=m.lapsed - joining,
        declined=m.declined - joining,
    )


def echo(m: Membership, said: GroupAvps) -> GroupAvps:
    """The answer to a server's request shows each group that it named as it now stands."""
    named = frozenset(said.assigned + said.removed + said.deleted)
    return GroupAvps(
        capable=True,
        assigned=_ordered(m.server if said.removes_all else named & m.server),
        removed=_ordered(named - m.server),
        invites=said.invites,
        removes_all=said.removes_all and not m.server,
        extras=said.extras,
    )


def lapse(m: Membership, groups: Groups, tell: bool) -> Membership:
    """A failed command takes the session out of these groups at the server (§4.4.3)."""
    lost = groups & (m.server | m.unsure)
    return m._replace(
        server=m.server - lost,
        by_server=m.by_server - lost,
        unsure=m.unsure | lost if tell else m.unsure,
        lapsed=m.lapsed | lost,
    )


def revived(m: Membership) -> Membership:
    """What has lapsed may be offered again, once the server has heard of the removal."""
    return m._replace(lapsed=m.lapsed & m.unsure) if m.lapsed else m


def deleted(m: Membership, groups: Groups) -> Membership:
    return m._replace(
        server=m.server - groups, by_server=m.by_server - groups, unsure=m.unsure - groups
    )


def deleted_at_server(m: Membership, policy: Policy, groups: Groups) -> Membership:
    return m._replace(
        server=m.server - groups,
        by_server=m.by_server - groups,
        declined=m.declined | groups & _asked(m, policy),
    )


def forgotten_by_server(m: Membership, doom: int) -> Membership:
    client_side = Membership(client=m.client, by_client=m.by_client, invited=m.invited)
    return client_side._replace(wanted=m.wanted, doom=doom or m.doom)


# As a server, towards the client


def wished(m: Membership, policy: Policy, wishes: GroupAvps) -> Membership:
    """With a client's wishes, before the answer. It may remove only what it assigned (§3.3)."""
    if not wishes.has_info():
        return m
    staying = NO_GROUPS if wishes.removes_all else m.by_client - set(wishes.removed)
    joining = frozenset(wishes.assigned) - (m.client - m.by_client) - staying
    declined = m.declined - translated(joining, policy.to_server)  # it may ask again
    return m._replace(by_client=staying | joining, declined=declined, invited=True)


def verdict(
    m: Membership, policy: Policy, wishes: GroupAvps, restate: bool, first: bool
) -> tuple[Membership, GroupAvps]:
    """What to tell the client, and the membership once it has been told."""
    if not m.invited:
        return m, NONE
    rejected = [g for g in m.by_client if NO_GROUPS < policy.to_server(g) <= m.declined]
    by_client = m.by_client - set(rejected)
    view = by_client | translated(m.server & (m.by_server | m.wanted), policy.to_client)
    view -= set(wishes.removed) - m.client  # its removal after a failed command stands (§4.4.3)
    view -= set(wishes.deleted) - m.client
    if view == m.client and not wishes.has_info() and not restate:
        return m, NONE
    named = m.client | set(wishes.assigned + wishes.removed + wishes.deleted)
    if first and not view.issuperset(wishes.assigned):  # §4.2.1: if one fails, all do
        refusal = GroupAvps(
            removed=_ordered(named), removes_all=wishes.invites, extras=wishes.extras
        )
        return forgotten_by_client(m), refusal
    return m._replace(client=view, by_client=by_client), GroupAvps(
        assigned=_ordered(view),
        removed=_ordered(named - view),
        invites=wishes.invites,
        removes_all=restate or (wishes.removes_all and not view),
        extras=wishes.extras,
    )


def left_at_client(m: Membership, groups: Groups) -> Membership:
    return m._replace(client=m.client - groups, by_client=m.by_client - groups)


def forgotten_by_client(m: Membership) -> Membership:
    return m._replace(client=NO_GROUPS, by_client=NO_GROUPS, invited=False)
