"""Starts each agent on the core that the generator leaves free, and reads what it costs."""

import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import trio

from proxy.daemon.control.client import ControlError, call
from proxy.daemon.store.folder import FolderStore
from tests.bench import load
from tests.bench.generator import Failure
from tests.support import freediameter, stores
from tests.support.freediameter import free_ports, is_listening
from tests.support.process import patient as with_long_timeouts

IDENTITY = load.AGENT.decode()
SERVER = load.SERVER.decode()
REALM = load.REALM.decode()
CORES = sorted(os.sched_getaffinity(0))
PIN = ["taskset", "--cpu-list", str(CORES[-1])]

# The best of those tried on one core. freeDiameter relays as fast with 1, 4 or 16 threads;
# Erlang gains from one scheduler that never spins, and from heaps that fit a request.
FREEDIAMETER_THREADS = 1
ERLANG_FLAGS = ["+S", "1", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]
ERLANG_FLAGS += ["+hms", "4096"]

POLICY = """\
[[group]]
name = "apn-{Called-Station-Id}"

[[group]]
name = "rat-{RAT-Type}"
"""
PATIENT_TABLES = with_long_timeouts('[redis]\nlease = "10m"')


class Skip(Exception):
    """This machine cannot run it."""


def family(root):
    """A process and its descendants."""
    children = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            parent = int(stat.read_bytes().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(stat.parent.name))
    found = [root]
    for pid in found:
        found += children.get(pid, [])
    return found


class Agent:
    tls = None  # or what gives the SSLContext for a peer's identity

    def __init__(self, pid, port=None):
        self.pid = pid
        self.port = port

    def cpu(self):
        """Seconds of user and system time, in every thread of the process tree."""
        # clock_getcpuclockid(3), which Python lacks. /proc counts only in hundredths.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in family(self.pid))

    def resident(self):
        pages = (Path(f"/proc/{pid}/statm").read_text().split()[1] for pid in family(self.pid))
        return sum(map(int, pages)) * os.sysconf("SC_PAGE_SIZE")


def _launch(command, log):
    with log.open("ab") as output:
        return subprocess.Popen(
            [*PIN, *command], stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )


def _await_port(process, port, log):
    deadline = time.monotonic() + 300
    while not is_listening(port):
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            process.wait()
            raise Failure(f"the agent did not start:\n{log.read_text()[-2000:]}")
        time.sleep(0.01)


@contextlib.contextmanager
def free_diameter(folder):
    if not shutil.which(freediameter.PROGRAM):
        raise Skip("needs the system packages freediameterd and freediameter-extensions")
    peers = [freediameter.Peer(identity.decode()) for identity in (load.SERVER, load.client(0))]
    with freediameter.relay(
        folder, peers, identity=IDENTITY, threads=FREEDIAMETER_THREADS, quiet=True, prefix=PIN
    ) as relay:
        yield Agent(relay.process.pid, relay.port)


@contextlib.contextmanager
def erlang(folder):
    source = Path(__file__).with_name("relay.erl")
    if not shutil.which("erlc") or subprocess.call(["erlc", "-o", folder, source]):
        raise Skip("needs the system packages erlang-diameter and erlang-dev")
    [port] = free_ports(1)
    command = ["erl", *ERLANG_FLAGS, "-noinput", "-kernel", "logger_level", "none", "-pa", folder]
    command += ["-run", "relay", "main", IDENTITY, REALM, str(port)]
    process = _launch(command, folder / "erlang.log")
    _await_port(process, port, folder / "erlang.log")
    try:
        yield Agent(process.pid, port)
    finally:
        process.kill()
        process.wait()


PEERS = {"freeDiameter": free_diameter, "Erlang/OTP": erlang}


class Proxy(Agent, contextlib.AbstractContextManager):
    """dgproxy as shipped: durable state, metrics and a policy. A wrapper's CPU is not counted."""

    def __init__(
        self,
        folder,
        wrapper=(),
        policy=POLICY,
        tls=False,
        state="state",
        patient=False,
        serves=True,
        server=SERVER,
    ):
        self.port, metrics = free_ports(2)
        self.control = folder / "control.sock"
        self.policy = folder / "policy.toml"
        self.log = folder / "dgproxy.log"
        self._wrapper = wrapper
        self._alike = {"wrapper": wrapper, "policy": policy, "state": state, "patient": patient}
        self._niceness = 0 if patient else 19  # at 19, a busy machine hardly runs a process at all
        self._config = folder / "dgproxy.toml"
        self.policy.write_text(policy)
        secure = ""
        if tls:
            authority = freediameter.Authority(folder)
            self.tls = lambda identity: authority.issue(identity).client_context()
            own = authority.issue(IDENTITY)._asdict()
            secure = "tls = true\n\n[tls]\n" + "".join(f'{k} = "{v}"\n' for k, v in own.items())
        self._config.write_text(
            f"""\
identity = "{IDENTITY}"
realm = "{REALM}"
policy = "policy.toml"
state = {json.dumps(state)}
metrics = "127.0.0.1:{metrics}"

[[listen]]
address = "127.0.0.1:{self.port}"
{secure}
[[client]]
identity = "pcef*.{REALM}"

[[server]]
identity = "{server}"
realm = "{REALM}"
{PATIENT_TABLES if patient else ""}"""
        )
        self.start(serves)

    def standby(self):
        folder = self._config.parent / "standby"
        folder.mkdir()
        return Proxy(folder, **self._alike, serves=False)

    def segments(self):
        return list(self._config.with_name("state").glob("journal.*"))

    def store_singly(self):
        """While it is down. Each session gets two records: one in a batch, and one on its own."""

        async def rewrite():
            store = FolderStore(self._config.with_name("state"))
            async with contextlib.aclosing(store):
                batches = [batch async for batch in store.load()]
                singles = (stores.batch([r]) for batch in batches for r in batch.sessions)
                await store.replace(itertools.chain(batches, singles))

        trio.run(rewrite)

    def is_current(self):
        return "standby is current" in self.log.read_text()

    def start(self, serves=True):
        command = [sys.executable, "-m", "proxy", "run", "--config", str(self._config)]
        self._process = _launch([*self._wrapper, *command], self.log)
        self.pid, self._command = self._process.pid, command
        if serves:
            self.await_port()

    def await_port(self):
        _await_port(self._process, self.port, self.log)
        for pid in family(self.pid) if self._wrapper else ():
            with contextlib.suppress(OSError):
                if Path(f"/proc/{pid}/cmdline").read_text().split("\0")[:-1] == self._command:
                    self.pid = pid
                    break

    def stop(self, how):
        if self._process.poll() is None:
            os.kill(self.pid, how)
        self._process.wait()  # a wrapper writes its results now

    def __exit__(self, kind, error, _):
        if isinstance(error, Failure | ControlError | OSError):
            error.add_note(f"The proxy's log ends:\n{self.log.read_text()[-2000:]}")
        self.stop(signal.SIGKILL)

    def call(self, command, **arguments):
        return list(call(self.control, command, **arguments))

    def call_elsewhere(self, command):
        """A process that prints how many objects came. It gives way to the generator."""
        script = (
            "import os, pathlib, sys; from proxy.daemon.control.client import call; "
            f"os.nice({self._niceness}); "
            "print(sum(1 for _ in call(pathlib.Path(sys.argv[1]), sys.argv[2])))"
        )
        arguments = [sys.executable, "-c", script, self.control, command]
        return subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True)
