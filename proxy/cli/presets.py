"""The files that `dgproxy init` writes."""

from typing import Final, NamedTuple


class Preset(NamedTuple):
    configuration: str
    policy: str
    advice: str  # what is left to do


_CONFIGURATION: Final = """\
# dgproxy's configuration. Paths are relative to this file.
# `dgproxy check` checks it, and `dgproxy reload` applies it to a running proxy.

identity = "proxy.example.net"  # the proxy's Origin-Host
realm = "example.net"
policy = "policy.toml"
state = "state"                 # a folder, or "redis://host:6379/0"
control = "control.sock"        # for `dgproxy status`, `reload` and the like
metrics = "127.0.0.1:9464"      # /metrics, /healthz and /readyz

[timeouts]
request = "5s"                  # for an answer
reconnect = "1s"                # before the first redial
watchdog = "30s"                # of silence before a DWR

# Where peers dial in. Beyond loopback, set tls = true or allow_plaintext = true.
[[listen]]
address = "127.0.0.1:3868"

# The gateways (PCEF, NAS). A peer that no [[client]] or [[server]] names is refused.
[[client]]
identity = "*.pgw.example.net"
#networks = ["192.0.2.0/24"]    # accept them from these networks only

# The policy servers (PCRF, OCS, AAA).
[[server]]
identity = "pcrf1.example.net"
realm = "example.net"
connect = "127.0.0.1:3869"      # without it, the server dials in

# For TLS, set tls = true on a listener or peer. `dgproxy certs proxy.example.net` makes these.
#[tls]
#certificate = "certs/proxy.example.net.pem"
#key = "certs/proxy.example.net.key"
#ca = "certs/ca.pem"
"""

_POLICY: Final = """\
# Every rule that matches a session adds it to the group "<proxy identity>;<name>".
# `dgproxy policy test SAMPLE` shows which groups a request would get, and why.

[[group]]
name = "internet"
match = { apn = "internet" }

# One group for each radio access type: rat-EUTRAN, rat-NR and so on.
[[group]]
name = "rat-{rat}"

# A steady 5% of one network's sessions, on which to try a change first.
#[[group]]
#name = "canary"
#match = { imsi = { prefix = "00101" } }
#percent = 5

# Other servers for one APN.
#[[route]]
#match = { apn = "iot" }
#servers = "pcrf1.example.net"

# A change to each message for the servers.
#[[rewrite]]
#towards = "server"
#remove = ["3GPP-MS-TimeZone"]

# With no [[permit]], any peer may send any group command to its own sessions.
#[[permit]]
#peers = "pcrf*.example.net"
#max_sessions = 100_000
#max_commands = 10
#per = "1m"
"""

_OPEN5GS_CONFIGURATION: Final = """\
# dgproxy between an Open5GS SMF and PCRF that have their stock names and addresses.
# `dgproxy check` checks this file, and `dgproxy reload` applies it to a running proxy.

identity = "proxy.localdomain"
realm = "localdomain"           # the same as theirs, because freeDiameter routes by realm
policy = "policy.toml"
state = "state"
control = "control.sock"
metrics = "127.0.0.1:9464"

[[listen]]
address = "127.0.0.50:3868"

[[client]]
identity = "smf.localdomain"
connect = "127.0.0.4:3868"      # freeDiameter redials only after 30 s, so the proxy dials too
window = 1                      # with many RARs outstanding while UEs detach, the SMF aborts

# For VoLTE: the Origin-Host of your P-CSCF, if it reaches the PCRF through the proxy.
[[client]]
identity = "pcscf.localdomain"

[[server]]
identity = "pcrf.localdomain"
realm = "localdomain"
connect = "127.0.0.9:3868"
applications = ["gx", "rx"]     # an SMF that hears of Gy uses it, and rejects attaches without it
spare_reused_addresses = true   # any CCR-T makes the PCRF forget the address, whoever holds it now
"""

_OPEN5GS_POLICY: Final = """\
# One group for each APN: apn-internet, apn-ims and so on.
[[group]]
name = "apn-{apn}"
"""

_OPEN5GS_ADVICE: Final = """
In smf.conf (usually in /etc/freeDiameter), replace the ConnectPeer line for pcrf.localdomain with:

    ConnectPeer = "proxy.localdomain" { ConnectTo = "127.0.0.50"; No_TLS; };
    AppServThreads = 1;

In pcrf.conf, replace the ConnectPeer line for smf.localdomain with:

    ConnectPeer = "proxy.localdomain" { ConnectTo = "127.0.0.50"; No_TLS; };

Restart the SMF and the PCRF, which read these files only when they start.
Before or after that:"""

GENERAL: Final = Preset(_CONFIGURATION, _POLICY, "Name your peers in it, then:")
PRESETS: Final = {"open5gs": Preset(_OPEN5GS_CONFIGURATION, _OPEN5GS_POLICY, _OPEN5GS_ADVICE)}
