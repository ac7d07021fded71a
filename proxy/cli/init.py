"""`dgproxy init`: a first configuration and policy."""

import os
import shlex
from pathlib import Path
from typing import Final

import click

from proxy.cli.common import fail

CONFIGURATION: Final = """\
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

POLICY: Final = """\
# Every rule that matches a session adds it to the group "<proxy identity>;<name>".
# `dgproxy policy test SAMPLE` shows which groups a request would get, and why.

[[group]]
name = "internet"
match = { apn = "internet" }

# One group for each radio access type: rat-EUTRAN, rat-NR and so on.
[[group]]
name = "rat-{RAT-Type}"

# A steady 5% of one network's sessions, on which to try a change first.
#[[group]]
#name = "canary"
#match = { imsi = { prefix = "00101" } }
#percent = 5

# With no [[permit]], any peer may send any group command to its own sessions.
#[[permit]]
#peers = "pcrf*.example.net"
#max_sessions = 100_000
#max_commands = 10
#per = "1m"
"""


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), default=".")
def init(folder: Path) -> None:
    """Write a commented dgproxy.toml and policy.toml.

    They go into FOLDER, by default the current one. If either file exists, nothing is written.

    \b
    Example:
      dgproxy init /etc/dgproxy
    """
    config = folder / "dgproxy.toml"
    files = {config: CONFIGURATION, folder / "policy.toml": POLICY}
    if taken := [path for path in files if os.path.lexists(path)]:
        fail(f"{path} already exists; move it away, or name another folder" for path in taken)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
            click.echo(f"wrote {path}")
    except OSError as error:
        fail([f"cannot write to {folder}: {error.strerror}"])
    click.echo(f"Name your peers in it, then: dgproxy run --config {shlex.quote(str(config))}")
