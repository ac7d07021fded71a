"""Sound messages and conversations to start from, and the world in which they make sense."""

from proxy.config.schema import Client, Limits, Server, Timeouts
from proxy.wire import codes as c
from tests.fuzz import script as s
from tests.fuzz.script import Step
from tests.support import messages as m
from tests.support.faults import APN, INITIAL, QUOTA, TERMINATION, UPDATE, connect
from tests.support.messages import Host, Msg, avp, command_for, info, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, Rig

IDENTITIES = PGW, PGW2, PCRF, PCRF2  # in the order of script.PEERS
GOLD, CARD = f"{PCRF};gold", f"{PGW2};card"
POLICY = """
[[group]]
name = "{Called-Station-Id}"
[[group]]
name = "rat-{RAT-Type}"
match.imsi = { prefix = "00101" }
[[group]]
name = "pool"
match.Framed-IP-Address = { cidr = "10.0.0.0/8" }
[[group]]
name = "qci-{QoS-Information.QoS-Class-Identifier}"
[[to_server]]
groups = "*;merged"
as = "premium"
"""
SUBSCRIBER = (
    avp(c.SUBSCRIPTION_ID, [avp(450, 1), avp(444, "001010000000001")]),
    avp(c.RAT_TYPE, 1004),
    avp(c.FRAMED_IP_ADDRESS, bytes((10, 0, 0, 1))),
    avp(c.FRAMED_IPV6_PREFIX, b"\0\x20\x20\x01\x0d\xb8"),
    avp(c.QOS_INFORMATION, [avp(c.TGPP | 1028, 9)]),
    avp(c.USER_NAME, "user@example.net"),
)
EXTRAS = (
    avp(c.PROXY_INFO, [avp(c.PROXY_HOST, "edge"), avp(c.PROXY_STATE, b"x")]),
    avp(c.ROUTE_RECORD, "edge"),
    avp(c.DRMP, 3),
    avp(c.ORIGIN_STATE_ID, 7),
    avp(c.CLASS, b"class"),
    avp(c.SESSION_TIMEOUT, 1),
    avp(c.AUTHORIZATION_LIFETIME, 0),
    avp(c.AUTH_SESSION_STATE, 1),
    avp(c.DESTINATION_HOST, PROXY),
    avp(c.REDIRECT_HOST, f"aaa://{PCRF2}:3868"),
    avp(c.FAILED_AVP, [avp(c.SESSION_ID, "gx2"), avp(c.SESSION_ID, "aware2")]),
    avp(c.CHARGING_RULE_REPORT, [avp(c.CHARGING_RULE_NAME, "rule")]),
    m.experimental(c.PENDING_TRANSACTION),
    *[info(g, control) for g in (None, INTERNET, GOLD, CARD) for control in (0, 1, 16, 17)],
    info(f"{PGW2};merged"),
    m.CAPABLE,
)
NUMBERS = 0, 1, 2, 3, 4, 1001, 2001, 2002, 3002, 3004, 3006, 4001, 4012, 5002, 5012, 0xFFFFFFFF


def world():
    """A rig that holds sessions of each application, for a plain and a group-aware client."""
    rig = Rig(
        POLICY,
        client=(
            Client(identity=PGW, groups="unaware", window=2),
            Client(identity=PGW2, agent=True),
        ),
        server=tuple(Server(identity=name, realm=m.REALM, pool="site") for name in (PCRF, PCRF2)),
        timeouts=Timeouts(request=1, group=2, hold=1, grace=1, watchdog=600),
        limits=Limits(pending=16, sessions=24, groups=16, groups_per_session=6, group_commands=3),
    )
    pgw, pgw2, pcrf, _ = (connect(rig, identity) for identity in IDENTITIES)
    for n in "12":
        rig.open(pgw, pcrf, f"gx{n}", *SUBSCRIBER, assign=[info(GOLD)])
        rig.open(pgw, pcrf, f"nas{n}", application=c.NASREQ)
        rig.open(pgw2, pcrf, f"aware{n}", info(CARD), info(), assign=[info(GOLD)])
        rig.open(pgw2, pcrf, f"awarenas{n}", info(CARD), application=c.NASREQ)
    rig.open(pgw, pcrf, "gy", application=c.GY, assign=[QUOTA])
    return rig


def _conversations():
    pgw, pgw2, pcrf, _ = map(Host, IDENTITIES)

    def send(peer, message):
        return Step(s.SEND, peer, bytes(message))

    def reply(peer, result=c.SUCCESS, *avps, action=s.ANSWER_ALL):
        return Step(action, peer, bytes(Msg(0, 0, 0, [avp(c.RESULT_CODE, result), *avps])))

    server, clients, wait = reply(s.SERVER), [reply(s.CLIENT), reply(s.AGENT)], Step(s.WAIT, 1)
    opening = send(s.CLIENT, pgw.ccr("new", INITIAL, 0, APN, *SUBSCRIBER, *EXTRAS[:4], host=PCRF))
    yield [opening, reply(s.SERVER, 2001, info(GOLD), QUOTA, *EXTRAS[4:6]), wait]
    yield [opening, reply(s.SERVER, 3006, EXTRAS[9]), reply(s.MATE)]
    yield [opening, Step(s.CUT, s.SERVER), reply(s.MATE), Step(s.CRASH, 0), opening, server]
    yield [opening, Step(s.WAIT, 3), server, wait, server]
    yield [send(s.AGENT, Host("far").ccr("far", UPDATE, 3, info(CARD), *EXTRAS[:4])), server]
    yield [send(s.CLIENT, pgw.ccr("gx1", UPDATE, 1, usage(1), avp(c.RAT_TYPE, 1000))), server]
    yield [send(s.CLIENT, pgw.ccr("gy", TERMINATION, 1, usage(2), application=c.GY)), server]
    yield [send(s.AGENT, pgw2.ccr("aware1", UPDATE, 1, info(CARD, m.DELETE))), server]
    yield [send(s.CLIENT, pgw.aar("round", *SUBSCRIBER)), reply(s.SERVER, 1001), reply(s.MATE)]
    yield [send(s.SERVER, pcrf.rar("gx1", info(GOLD, m.LEAVE))), *clients, wait, server]
    yield [send(s.SERVER, pcrf.rar("gx1")), *clients, wait, reply(s.SERVER, 2001, rule("new"))]
    yield [send(s.CLIENT, pgw.request(316, 16777251, "relayed")), server]
    yield [Step(s.RESTART, s.CLIENT), wait, server, Step(s.RESTART, s.SERVER)]
    for command, *avps in (257, *pgw.capabilities()), (280,), (282, avp(273, 1)):
        yield [send(s.CLIENT, pgw.common(command, *avps))]
        yield [Step(s.RAW, s.CLIENT, bytes(Host("pgw3").common(command, *avps)))]
    for action in m.ALL_GROUPS, m.PER_GROUP, m.PER_SESSION:
        both, card = command_for(INTERNET, GOLD, action=action), command_for(CARD, action=action)
        change = send(s.SERVER, pcrf.rar("gx1", rule("slow"), *both))
        yield [change, reply(s.CLIENT, 5012, action=s.ANSWER), *clients, change, wait, server]
        ends = [send(s.CLIENT, pgw.ccr(f"gx{n}", TERMINATION, 1)) for n in "12"]
        ends.append(send(s.AGENT, pgw2.ccr("aware1", TERMINATION, 1, *card)))
        yield [send(s.SERVER, pcrf.rar("gx1", m.RELEASE, *both)), *clients, *ends, server]
        for ask, follow in (pcrf.rar, Host.aar), (pcrf.asr, Host.str):
            follow_ups = [send(s.CLIENT, follow(pgw, f"nas{n}")) for n in "12"]
            follow_ups += [send(s.AGENT, follow(pgw2, f"awarenas{n}")) for n in "12"]
            command = send(s.SERVER, ask("nas1", *both, application=c.NASREQ))
            yield [command, *clients, *follow_ups, wait, server]
        yield [send(s.AGENT, pgw2.ccr("aware1", UPDATE, 1, *card)), server]
        yield [send(s.AGENT, pgw2.str("awarenas1", *card)), reply(s.SERVER, 2002, EXTRAS[10])]


CONVERSATIONS = list(_conversations())
MESSAGES = list(dict.fromkeys(step.data for steps in CONVERSATIONS for step in steps if step.data))
AVPS = list(dict.fromkeys([*EXTRAS, *(a for data in MESSAGES for a in Msg.decode(data).avps)]))
SEEDS = {"wire": MESSAGES, "core": [s.encode(steps) for steps in CONVERSATIONS]}
