"""A change to many cohorts shows at once, is stored in slices, and survives a crash meanwhile."""

import pytest

from proxy.core.sessions import membership
from proxy.wire import codes as c
from tests.support.growth import GOLD, OWN_GROUP_EACH, Network
from tests.support.messages import DELETE, info, rule
from tests.support.rig import PGW

COHORTS = 600  # three slices


def deleting():
    net = Network(policy=OWN_GROUP_EACH)
    net.fill(COHORTS, assigns=[info(GOLD)])
    request = net.server.rar("s1", rule("x"), info(GOLD, DELETE), host=PGW)
    net.rig.core.receive(net.server.link, bytes(request))
    return net, net.rig


def members(rig):
    return {session for session in rig.sessions() if GOLD in rig.groups(session)}


@pytest.mark.parametrize("slices", [0, 1, 2])
def test_a_crash_leaves_no_half_of_a_deletion(slices):
    _, rig = deleting()
    for _ in range(slices):
        rig.core.work()
    assert rig.table.rewrites and members(rig) == set()
    rig._commit()
    rig.restart()
    assert len(rig.sessions()) == COHORTS and members(rig) == set()
    assert GOLD.encode() not in rig.table.groups
    assert not [key for key in rig.stored_entries if key.startswith(b"rewrit")]


@pytest.mark.parametrize("crash", [False, True])
def test_a_session_that_joins_the_group_anew_meanwhile_stays_in_it(crash):
    net, rig = deleting()
    rig.core.receive(
        net.server.link, bytes(net.server.rar("s500", rule("x"), info(GOLD), host=PGW))
    )
    rig._commit()
    rig.restart() if crash else rig.settle()
    assert members(rig) == {"s500"}


def test_a_command_meanwhile_finds_no_member():
    net, _ = deleting()
    net.command(GOLD)
    net.answered(c.UNABLE_TO_COMPLY)


def test_the_names_that_the_store_knows_stay():
    assert set(membership.REWRITES) >= {
        "deletion_sent", "deleted", "deleted_at_server", "deleted_by_operator", "failed_for_all",
        "left_at_client", "unassigned_by_client", "server_suspected", "server_restarted",
        "server_lost", "client_suspected", "client_cleared", "client_restarted",
    }  # fmt: skip
