"""Short words for tests of faults on the rig."""

from proxy.config.schema import Server, Timeouts
from proxy.wire import codes as c
from tests.support.messages import REALM, Msg, avp
from tests.support.rig import PCRF, PCRF2, PGW, Rig

S = f"{PGW};1"
GRACE, REQUEST = Timeouts().grace, Timeouts().request
APN = avp(c.CALLED_STATION_ID, "internet")
QUOTA = avp(c.USAGE_MONITORING_INFORMATION, [avp(c.GRANTED_SERVICE_UNIT, [])])
INITIAL, UPDATE, TERMINATION = c.INITIAL_REQUEST, c.UPDATE_REQUEST, c.TERMINATION_REQUEST


def servers(**settings):
    """The first is preferred, so that a test knows where a new session goes."""
    return tuple(
        Server(identity=name, realm=REALM, priority=priority, **settings)
        for priority, name in enumerate((PCRF, PCRF2))
    )


def connect(rig, identity, **capabilities):
    """Whatever the proxy sends right after its CEA stays in the inbox."""
    wire = rig.accept(identity)
    wire.send(wire.common(c.CAPABILITIES_EXCHANGE, *wire.capabilities(**capabilities)))
    cea = wire.inbox.pop(0)
    assert cea.result == c.SUCCESS, cea.error
    wire.cea = cea
    return wire


def reconnect(wire, **capabilities):
    if not wire.closed:
        wire.drop()
    return connect(wire.rig, wire.identity, **capabilities)


def restart(wire, **capabilities):
    """The peer returns with another Origin-State-Id, and knows none of its sessions."""
    wire = reconnect(wire, **{"origin_state": 2} | capabilities)
    wire.rig.advance(0)
    wire.denied = wire.answer_all(c.UNKNOWN_SESSION_ID)
    return wire


def start(**settings):
    """A rig, with a client and the first server connected."""
    rig = Rig(**{"server": servers()} | settings)
    return rig, connect(rig, PGW), connect(rig, PCRF)


def crash(rig):
    """What the peers had not read is lost. Returns their new links."""
    rig.restart()
    return connect(rig, PGW), connect(rig, PCRF)


def populate(rig, client, server, count, *avps, **options):
    sessions = [f"{client.identity};{number}" for number in range(1, count + 1)]
    for session in sessions:
        assert rig.open(client, server, session, *avps, **options).result == c.SUCCESS
    return sessions


def kind(ccr):
    """The session, type and number of a CCR or CCA."""
    return ccr.session, ccr.number(c.CC_REQUEST_TYPE), ccr.number(c.CC_REQUEST_NUMBER)


def is_resent(request):
    return bool(request.flags & c.RETRANSMITTED)


def logged_usage(rig):
    return [(report.result, Msg.decode(report.message)) for report in rig.rejected_usage]


def assert_nothing_left(rig, *wires):
    rig.advance(3 * GRACE, step=1)
    assert [wire.take() for wire in wires] == [[]] * len(wires)
    assert not rig.table.sessions and not rig.table.groups and not rig.stored_sessions
    assert not [key for key in rig.stored_entries if key.startswith(b"cohort:")]
