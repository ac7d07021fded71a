"""What sets one history's network apart from the plain one. Each history has only a few."""

from enum import Enum

from proxy.config.schema import Client, Hide, Limits, Server
from tests.support.calls import AF
from tests.support.messages import REALM
from tests.support.rig import PCRF, PCRF2

CLIENT_AGENT, SERVER_AGENT = "dra1.example.net", "dra2.example.net"


class Trait(Enum):
    # The network and the configuration
    POOL = "two servers share their sessions"
    CLIENT_AGENT = "the clients are behind an agent"
    SERVER_AGENT = "the servers are behind an agent"
    TWO_LINKS = "each peer has two links"
    HIDE_CLIENTS = "the clients are hidden"
    HIDE_SERVERS = "the servers are hidden"
    SMALL_LIMITS = "one group command at a time, and short answers"
    SETTLE = "timeouts.settle is on"
    # What happens
    NO_COMMANDS = "nobody sends a group command"
    CLIENT_RESTARTS = "clients restart"
    SERVER_RESTARTS = "servers restart"
    REUSED_IDS = "clients restart, and use their Session-Ids again"
    CLOCK_STATE = "Origin-State-Ids change without a restart"
    OPERATOR = "the operator gives commands"
    OVERRIDES = "the operator adds overrides, and refreshes groups"
    RX = "a P-CSCF makes calls on the Gx sessions"
    ACCOUNTING = "clients send accounting"
    STOPS = "the proxy is stopped in good order"
    STORE_FAILS = "the store fails"
    # Sloppy peers
    BENT_MESSAGES = "peers bend the rules for headers, names and numbers"
    ALL_ZERO = "clients give every request the number 0"
    BY_NUMBER = "servers tell a duplicate by Session-Id and CC-Request-Number"
    DEAF = "the first client agrees to a release, and ignores it"
    EARLY_ENDS = "clients end a session before its first answer"
    LATE_ENDS = "clients drop a session, and send its termination much later"


# These contradict each other, or would fail on a direct link too.
_CLASHES = [
    {Trait.POOL, Trait.SERVER_AGENT},
    {Trait.BY_NUMBER, Trait.ALL_ZERO},
    {Trait.BY_NUMBER, Trait.REUSED_IDS},
    {Trait.LATE_ENDS, Trait.REUSED_IDS},
]
_ADDED = Trait.OVERRIDES, Trait.RX  # these combine with any three
_DRAWN = [trait for trait in Trait if trait not in _ADDED]


def draw(random):
    while True:
        traits = frozenset(random.sample(_DRAWN, random.choice([0, 1, 1, 2, 2, 3])))
        if not any(clash <= traits for clash in _CLASHES):
            added = {trait for trait in _ADDED if random.randrange(8) == 0}
            if Trait.SERVER_AGENT in traits:  # a single agent does the binding itself
                added.discard(Trait.RX)
            return traits if Trait.ACCOUNTING in traits else traits | added


def settings(traits, servers, window):
    """The rig's keyword arguments, for a network with this many servers."""
    peer = {"links": 2 if Trait.TWO_LINKS in traits else 1}
    if Trait.SMALL_LIMITS in traits:
        peer["largest_message"] = 256  # so that a list of one or two Session-Ids passes it
    if Trait.CLIENT_AGENT in traits:
        client = Client(identity=CLIENT_AGENT, agent=True, window=window, **peer)
    else:
        client = Client(identity="pgw*", window=window, **peer)
    if Trait.SERVER_AGENT in traits:
        server = [Server(identity=SERVER_AGENT, realm=REALM, agent=True, **peer)]
    elif Trait.POOL in traits:
        server = [Server(identity=n, realm=REALM, pool="pool", **peer) for n in (PCRF, PCRF2)]
    else:
        server = [Server(identity=n, realm=REALM, **peer) for n in (PCRF, PCRF2)[:servers]]
    return {
        "client": (client, Client(identity=AF, **peer)) if Trait.RX in traits else (client,),
        "server": tuple(server),
        "hide": Hide(clients=Trait.HIDE_CLIENTS in traits, servers=Trait.HIDE_SERVERS in traits),
        "limits": Limits(group_commands=1) if Trait.SMALL_LIMITS in traits else Limits(),
        "settle": 0.2 if Trait.SETTLE in traits else 0.0,
    }
