"""/metrics, /healthz and /readyz.

The core keeps plain numbers, and they are read when Prometheus asks. A family that has a series
for each peer is collected one peer at a time, so that traffic moves while the text is made.
"""

import contextlib
import itertools
import platform
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Final, NamedTuple

import trio
from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.utils import floatToGoString

from proxy import build
from proxy.config.errors import ConfigError
from proxy.core.relay import Histogram, Hop, failures
from proxy.core.sessions import SessionTable, states
from proxy.daemon.metrics.http import Response, Routes
from proxy.daemon.net import certificates
from proxy.daemon.net.shell import Shell
from proxy.daemon.net.tls import Contexts
from proxy.daemon.running import Running, is_anothers, peer_state
from proxy.wire import codes
from proxy.wire.overload_avps import IDLE

_CONTENT_TYPE: Final = "text/plain; version=0.0.4; charset=utf-8"
_SLICE: Final = 100  # samples written between two turns of the event loop

# These are exported at 0 from the start, because increase() misses a series' first value.
# A test compares them with the calls of Node.drop and Node.count in the source.
DROP_REASONS: Final = (
    "broken_frame",
    "chore_abandoned",
    "cluster_note",
    "connection_refused",
    "forbidden",
    "group_limit",
    "internal_error",
    "late_answer",
    "link_closed",
    "log_line",
    "malformed_answer",
    "malformed_group_avp",
    "malformed_request",
    "overload_report",
    "policy_not_applied",
    "shed",
    "unexpected_answer",
    "usage_lost",
)
COUNTERS: Final = {
    "copies": ("fanout_copies", "Requests sent to single members for group commands."),
    "duplicate_commands": ("duplicate_group_commands", "Group commands that came again."),
    "failed_members": ("fanout_failed_members", "Members that a group command failed for."),
    "failovers": ("request_failovers", "Requests sent again to another peer."),
    "merged_follow_ups": ("merged_follow_ups", "Follow-ups that a group request stood in for."),
    "messages_saved": ("messages_saved", "Messages that senders of group commands were spared."),
    "overload_diverted": ("overload_diverted", "Requests that avoided an overloaded server."),
    "overload_throttled": ("overload_throttled", "Requests refused for an overload report."),
    "override_rule_failures": ("override_rule_failures", "Reports that an override's rule failed."),
    "peer_restarts": ("peer_restarts", "Peers that returned with another Origin-State-Id."),
    "releases_ignored": ("releases_ignored", "Sessions that a client agreed to end, and kept."),
    "sessions_taken": ("cluster_sessions_taken", "Sessions that came here from another instance."),
    "timeouts": ("request_timeouts", "Requests that a peer did not answer in time."),
    "usage_rejected": ("rejected_usage_reports", "Usage reports that no server accepted."),
}
OWN_REQUESTS: Final = {
    "audits": "audit",
    "override_requests": "override",
    "prompts": "prompt",
    "releases": "release",
    "own_terminations": "termination",
    "whole_commands": "group_command",
}
_OUTCOMES: Final = ("succeeded", "partly_failed", "failed", "refused")
_PHASES: Final = ("starting", "standby", "serving", "stopping")
_INSTANCE_STATES: Final = ("alive", "dead", "stopped")
_APPLICATIONS: Final = {codes.GX: "gx", codes.GY: "gy", codes.NASREQ: "nasreq"}

Labels = dict[str, str]
Series = Iterable[tuple[Labels, float | Histogram]]
ByPeer = tuple[str, str, str, Callable[[Hop], float | Histogram | Series]]


def routes(running: Running) -> Routes:
    collector, one_at_a_time = Collector(running), trio.Lock()

    async def metrics() -> Response:
        try:
            async with one_at_a_time:
                return Response(200, await _render(collector), _CONTENT_TYPE)
        except Exception:  # a scrape must never stop the proxy
            running.logger.internal_error()
            return Response(500, b"internal error; see the log\n")

    async def healthz() -> Response:
        return Response(200, b"ok\n")

    async def readyz() -> Response:
        problems = running.problems()
        text = "\n".join(problems) or "ready"
        return Response(503 if problems else 200, text.encode(errors="replace") + b"\n")

    return {b"/metrics": metrics, b"/healthz": healthz, b"/readyz": readyz}


class Collector:
    def __init__(self, running: Running) -> None:
        self._running = running
        self._process = ProcessCollector(registry=None)
        self._contexts: Contexts | None = None
        self._expiry: dict[str, float] = {}
        self._read_certificates()

    def collect(self) -> Iterator[Metric]:
        """The parts of one family follow each other."""
        shell = self._running.shell
        # All read at one moment, so that they agree with each other.
        parts = self._node(), self._cluster(), _sessions(shell), _counters(shell), _work(shell)
        yield from list(itertools.chain(*parts))
        if shell is not None:
            hops = shell.core.forwarder.router.hops.values()
            shown = [h for h in hops if h.sessions or not is_anothers(shell.core, h.peer)]
            yield from _peers(shown, _BY_PEER)
            yield from _peers([h for h in shown if h.controls_overload], _overload(shell))
        yield from self._process.collect()

    def _node(self) -> Iterator[Metric]:
        running = self._running
        about = {
            "version": build.VERSION,
            "python": platform.python_version(),
            "compiled": str(build.COMPILED).lower(),
        }
        yield _gauge("build_info", "Which build this is.", [(about, 1)])
        yield _gauge("ready", "Whether /readyz answers 200.", not running.problems())
        yield _gauge(
            "store_failing", "Whether the store is full or away.", running.is_store_failing()
        )
        yield _gauge(
            "standby_current",
            "Whether it is a standby that has the state in memory.",
            running.is_current_standby(),
        )
        phases = _by("phase", _PHASES, {running.phase: 1})
        yield _gauge("phase", "1 for the phase that the proxy is in.", phases)
        yield _gauge(
            "config_last_reload_successful",
            "Whether the last reload was applied.",
            running.reload_succeeded,
        )
        yield _gauge(
            "config_last_reload_success_timestamp_seconds",
            "When the configuration in force was read.",
            running.reloaded,
        )
        self._read_certificates()
        yield _gauge(
            "certificate_expiry_timestamp_seconds",
            "When the first certificate of a loaded file expires.",
            _by("file", (), self._expiry),
        )
        yield _gauge(
            "sessions_limit", "The value of limits.sessions.", running.config.limits.sessions
        )
        hits = {route.name: route.hits for route in running.policy.routes.each}
        yield _counter("route_hits", "Requests that a route has sent.", _by("route", (), hits))
        hits = {rewrite.name: rewrite.hits for rewrite in running.policy.rewrites.each}
        yield _counter("rewrite_hits", "Messages that it has changed.", _by("rewrite", (), hits))
        yield _counter(
            "suppressed_log_lines", "Lines left out of a flood.", running.logger.suppressed
        )

    def _cluster(self) -> Iterator[Metric]:
        member = self._running.member
        states = Counter(["alive", *map(member.state_of, member.roster.rows)] if member else [])
        yield _gauge(
            "cluster_instances",
            "The cluster's instances, as this one sees them.",
            _by("state", _INSTANCE_STATES, states),
        )
        yield _gauge(
            "cluster_policy_differs",
            "Whether an instance that is alive has another policy.",
            member is not None and member.policy_differs(),
        )
        yield _gauge(
            "cluster_unreachable",
            "Whether the cluster's keys in Redis cannot be reached.",
            member is not None and bool(member.problem),
        )

    def _read_certificates(self) -> None:
        """Once for each load: a file that was renewed but not reloaded is not what peers see."""
        running = self._running
        if running.contexts is not self._contexts:
            with contextlib.suppress(ConfigError):  # it is being replaced; the next scrape tries
                self._expiry = certificates.expiry(running.config.tls) if running.config.tls else {}
                self._contexts = running.contexts


def _sessions(shell: Shell | None) -> Iterator[Metric]:
    table = shell.core.tracker.table if shell else SessionTable({})
    count, dropped = table.count, table.count([states.State.DROPPED])
    yield _gauge("sessions", "Open sessions.", count(states.LIVE))
    yield _gauge(
        "opening_sessions", "Sessions that the server has yet to accept.", count(states.PENDING)
    )
    yield _gauge(
        "owed_terminations", "Sessions that have ended at the client only.", count(states.OWED)
    )
    yield _gauge("owed_releases", "Sessions that have ended at the server only.", dropped)
    yield _gauge("groups", "Groups that have a member.", len(table.listed))


def _counters(shell: Shell | None) -> Iterator[Metric]:
    counts, drops, outcomes, initial = {}, {}, {}, {}
    if shell is not None:
        node, operations = shell.core.node, shell.core.operations
        counts, drops, outcomes = dict(node.counts), node.drops, operations.outcomes
        initial = shell.core.forwarder.failures.outcomes()
        # The core adds a command's copies when it ends, which may be minutes away.
        under_way = sum(fanout.copies for fanout in operations.running.values())
        counts["copies"] = counts.get("copies", 0) + under_way
    for key, (name, text) in COUNTERS.items():
        yield _counter(name, text, counts.get(key, 0))
    yield _counter(
        "own_requests",
        "Requests that the proxy made to keep both sides in step.",
        [({"kind": kind}, counts.get(key, 0)) for key, kind in OWN_REQUESTS.items()],
    )
    yield _counter(
        "initial_requests",
        "Clients' requests to open a session, by what became of them.",
        _by("outcome", failures.OUTCOMES, initial),
    )
    yield _counter("drops", "What was dropped or refused.", _by("reason", DROP_REASONS, drops))
    yield _counter(
        "group_commands", "Finished group commands.", _by("outcome", _OUTCOMES, outcomes)
    )


def _work(shell: Shell | None) -> Iterator[Metric]:
    if shell is None:
        return
    operations, committer = shell.core.operations, shell.committer
    backlog = sum(fanout.backlog() for fanout in operations.running.values())
    yield _gauge("group_commands_running", "Group commands under way.", len(operations.running))
    in_force = shell.core.tracker.overrides.table.in_force
    yield _gauge("overrides", "Overrides in force.", len(in_force))
    yield _gauge("fanout_backlog", "Members that wait for their copy.", backlog)
    yield _histogram("fanout_size", "Members of a group command.", operations.sizes)
    yield _histogram("fanout_duration_seconds", "Time for a group command.", operations.durations)
    yield _histogram("store_commit_duration_seconds", "Time to store a batch.", committer.latency)
    yield _gauge("store_unsaved_changes", "Changes that wait for it.", len(committer.unsaved))
    yield _gauge(
        "usage_log_failing",
        "Whether the log of rejected usage refuses writes.",
        bool(committer.usage_log.problem),
    )
    yield _histogram(
        "event_loop_lag_seconds", "How late the proxy's timer fires.", shell.ticker.lag
    )


def _overload(shell: Shell) -> list[ByPeer]:
    shares: dict[Hop, float] = {}
    for report in shell.core.forwarder.doic.reports.values():
        shares[report.hop] = max(shares.get(report.hop, 0.0), report.share(shell.core.node.now))
    reduction, load = "The share of requests that a peer has asked to be spared.", "Its own report."
    return [
        ("gauge", "peer_overload_reduction_ratio", reduction, lambda hop: shares.get(hop, 0.0)),
        ("gauge", "peer_load_ratio", load, lambda h: [({}, 1 - h.load / IDLE)] * (h.load >= 0)),
    ]


def _peers(hops: list[Hop], families: list[ByPeer]) -> Iterator[Metric]:
    for kind, name, text, read in families:
        yield _family(kind, name, text, [])
        for hop in hops:
            # Unlike peer.label, this never gives two names the same text, and so the same series.
            peer = hop.name.decode("latin-1").encode("unicode_escape").decode()
            who = {"peer": peer, "side": "server" if hop.is_server else "client"}
            yield _family(kind, name, text, read(hop), who)


def _messages(hop: Hop, *, answers: bool) -> Series:
    for direction, tally in ("received", hop.received), ("sent", hop.sent):
        for application, command, result, count in tally.rows():
            if bool(result) == answers:
                labels = {
                    "direction": direction,
                    "application": _APPLICATIONS.get(application) or str(application),
                    "command": codes.request_name(command),
                }
                if answers:
                    labels["result"] = "none" if result == 1 else str(result)
                yield labels, count


# fmt: off
_BY_PEER: Final[list[ByPeer]] = [
    ("gauge", "peer_up", "Whether a peer takes requests.", lambda hop: hop.peer.usable),
    ("gauge", "peer_state", "1, with the state that a peer is in.",
        lambda hop: [({"state": peer_state(hop.peer)}, 1)]),
    ("gauge", "peer_pending_requests", "Requests that a peer has yet to answer.", Hop.awaited),
    ("gauge", "peer_sessions", "Sessions at or through a peer.", lambda hop: hop.sessions),
    ("counter", "peer_timeouts", "Requests that a peer did not answer in time.",
        lambda hop: hop.timeouts),
    ("histogram", "peer_latency_seconds", "Time that a peer takes to answer.", lambda h: h.latency),
    ("counter", "requests", "Diameter requests.", partial(_messages, answers=False)),
    ("counter", "answers", "Diameter answers.", partial(_messages, answers=True)),
    ("counter", "unclassified_messages", "Requests and answers that got no series of their own.",
        lambda hop: _by("direction", (), {"received": hop.received.other, "sent": hop.sent.other})),
]
# fmt: on


def _by(label: str, known: Iterable[str], values: Mapping[str, float]) -> Series:
    return [({label: key}, value) for key, value in {**dict.fromkeys(known, 0), **values}.items()]


def _family(
    kind: str,
    name: str,
    text: str,
    series: float | Histogram | Series,
    common: Labels | None = None,
) -> Metric:
    """A single value stands for one series with no labels but the `common` ones."""
    family = Metric(f"dgproxy_{name}", text, kind)
    name = family.name
    for own, value in series if isinstance(series, Iterable) else [({}, series)]:
        labels = (common or {}) | own
        if isinstance(value, Histogram):
            totals = list(itertools.accumulate(value.counts()))
            for bound, total in zip((*value.bounds, float("inf")), totals, strict=True):
                le = floatToGoString(bound)  # type: ignore[no-untyped-call]
                family.add_sample(f"{name}_bucket", labels | {"le": le}, total)
            family.add_sample(f"{name}_count", labels, totals[-1])
            family.add_sample(f"{name}_sum", labels, value.sum)
        else:
            family.add_sample(f"{name}_total" if kind == "counter" else name, labels, value)
    return family


_gauge: Final = partial(_family, "gauge")
_counter: Final = partial(_family, "counter")
_histogram: Final = partial(_family, "histogram")


class _Part(NamedTuple):
    family: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.family]


async def _render(collector: Collector) -> bytes:
    texts, last, samples = [], "", 0
    for family in collector.collect():
        text = generate_latest(_Part(family))
        # The HELP and TYPE lines stand once, ahead of a family's first part.
        texts.append(text.split(b"\n", 2)[2] if family.name == last else text)
        last = family.name
        samples += len(family.samples) + 1
        if samples >= _SLICE:
            samples = 0
            await trio.lowlevel.checkpoint()
    return b"".join(texts)
