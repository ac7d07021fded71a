"""`dgproxy policy`: try a policy on sample requests, with no running proxy."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from proxy.cli import output, samples
from proxy.cli.captures.omissions import Omissions, SampleError
from proxy.cli.common import config_option, fail, load_or_exit
from proxy.config import policy_file
from proxy.config.schema import Config
from proxy.core.apps import registry
from proxy.core.apps.base import Profile
from proxy.policy import subscriber
from proxy.policy.explain import Reason, explain, reasons_for
from proxy.policy.fields import Context, Subject
from proxy.policy.policy import Policy
from proxy.wire import Message, codes, dictionary, printable
from proxy.wire.group_avps import MAX_ID_SIZE

_DEFAULTS = Config(identity="proxy.example.net", realm="example.net")
_NO_GROUPING = (codes.RE_AUTH, codes.ABORT_SESSION, codes.SESSION_TERMINATION, codes.ACCOUNTING)


@click.group()
def policy() -> None:
    """Work with the policy file.

    \b
    Example:
      dgproxy policy test capture.pcap
    """


@policy.command()
@click.argument("sample", type=click.Path(path_type=Path, allow_dash=True, readable=False))
@config_option
@click.option(
    "--policy",
    "draft",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Try this policy file in place of the configured one. It needs no configuration.",
)
@click.option(
    "--peer",
    metavar="IDENTITY",
    help="The client peer that the requests come in by.  [default: their Origin-Host]",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def test(
    sample: Path, config_path: Path, draft: Path | None, peer: str | None, as_json: bool
) -> None:
    """Show which groups, route and rewrites the requests in SAMPLE would get, and why.

    SAMPLE is hex, or a pcap or pcapng capture, with or without gzip; - is standard input. It
    shows each session's first request, and each later one that changes its groups. Standard
    error says what was left out.

    \b
    Example:
      dgproxy policy test capture.pcap --policy draft.toml
    """
    config, rules = _load(config_path, draft)
    for warning in rules.warnings:
        output.warn(warning)
    omissions = Omissions()
    try:
        with click.open_file(sample, "rb") as file:
            messages = samples.messages(file.read(samples.MAX_SIZE + 1), omissions)
    except OSError as error:
        fail([f"{sample}: cannot read the file: {error.strerror}"])
    except SampleError as error:
        fail([f"{sample}: {error}"])
    results = list(_results(rules, registry.profiles(config), messages, peer, omissions))
    for line in omissions.lines():
        output.warn(f"{sample}: {line}")
    if not results:
        cause = f"none of its {len(messages)} Diameter messages opens or updates a tracked session"
        fail([f"{sample}: {cause if messages else 'it holds no readable Diameter message'}"])
    if as_json:
        output.print_json(results)
    else:
        click.echo("\n\n".join("\n".join(_lines(result)) for result in results))


def _load(path: Path, draft: Path | None) -> tuple[Config, Policy]:
    # A file that the operator has named must be there.
    source = click.get_current_context().get_parameter_source("config_path")
    if draft and source is ParameterSource.DEFAULT and not os.path.lexists(path):
        return _DEFAULTS, policy_file.load(draft, _DEFAULTS.identity)
    config, rules = load_or_exit(path)
    return config, policy_file.load(draft, rules.identity, config.server) if draft else rules


def _results(
    rules: Policy,
    tracked: Mapping[int, Profile],
    messages: list[bytes],
    peer: str | None,
    omissions: Omissions,
) -> Iterator[dict[str, Any]]:
    sessions: dict[tuple[int, bytes], tuple[Subject, frozenset[bytes]]] = {}
    for number, data in enumerate(messages, 1):
        request = Message(data)
        if request.fault:
            output.warn(f"message {number} is skipped: {request.fault.reason}")
            continue
        if request.application not in tracked:
            if request.is_request and request.application:  # 0 is the peers' own business
                omissions.add(1, "request", _untracked(request.application))
            continue
        if not _sets_groups(request):
            continue
        key = request.application, request.session_id
        subject, before = sessions.get(key, (None, None))
        if subject is None:
            via = peer.encode("utf-8", "replace") if peer else request.origin_host
            context = Context(via.lower(), request.origin_realm.lower(), request.application)
            kept = rules.facts(request)
        else:
            context = subject.context
            kept = rules.update(subject.shared, subject.personal, request)
        subject = Subject(context, request.session_id, *kept)
        named = tracked[request.application].grouped_by_application
        groups = rules.groups(context, request.session_id, *kept, named)
        sessions[key] = subject, groups
        if groups != before:
            yield {
                "message": number,
                "session_id": printable(request.session_id),
                "subscriber": subscriber.describe(*kept),
                "groups": [printable(group, MAX_ID_SIZE) for group in sorted(groups)],
                "rules": [
                    {
                        "name": verdict.rule,
                        "matched": bool(verdict.groups),
                        "reasons": [reason._asdict() for reason in verdict.reasons],
                    }
                    for verdict in explain(rules, subject, named)
                ],
                "routes": _routes(rules, subject, request) if before is None else [],
                "rewrites": _rewrites(rules, subject, request),
            }


def _routes(rules: Policy, session: Subject, request: Message) -> list[dict[str, Any]]:
    selector = rules.routes.selector
    subject = selector.subject(session.context, (session.shared, session.personal), request)
    return [
        _verdict(route.name, reasons_for(rule, subject), servers=route.servers.patterns)
        for route, rule in zip(rules.routes.each, selector.rules, strict=True)
    ]


def _rewrites(rules: Policy, session: Subject, request: Message) -> list[dict[str, Any]]:
    selector = rules.rewrites.selector
    subject = selector.subject(session.context, (session.shared, session.personal), request)
    return [
        _verdict(
            rewrite.name,
            reasons_for(rule, subject),
            towards="server" if rewrite.to_server else "client",
            changes_request=rewrite.covers(request, to_server=True),
            edits=[edit.wording for edit in rewrite.edits],
        )
        for rewrite, rule in zip(rules.rewrites.each, selector.rules, strict=True)
    ]


def _verdict(name: str, reasons: list[Reason], **more: object) -> dict[str, Any]:
    matched = all(reason.holds for reason in reasons)
    return {"name": name, "matched": matched, **more, "reasons": [r._asdict() for r in reasons]}


def _untracked(application: int) -> str:
    name = dictionary.APPLICATIONS.get(application)
    label = f"{application} ({name})" if name else application
    return f"of application {label}, whose sessions the proxy does not track"


def _sets_groups(request: Message) -> bool:
    return (
        request.is_request
        and bool(request.session_id)
        and request.command not in _NO_GROUPING
        and request.request_type not in (codes.TERMINATION_REQUEST, codes.EVENT_REQUEST)
    )


def _lines(result: dict[str, Any]) -> Iterator[str]:
    yield f"message {result['message']}: session {result['session_id']}"
    if result["subscriber"]:
        yield "  " + " ".join(f"{name}={value}" for name, value in result["subscriber"].items())
    yield f"  groups: {', '.join(result['groups']) or 'none'}"
    for rule in result["rules"]:
        yield from _explained(f"rule {rule['name']}", rule, "matches")
    first = next((route for route in result["routes"] if route["matched"]), None)
    for route in result["routes"]:
        servers = ", ".join(route["servers"])
        effect = f"sends it to {servers}" if route is first else "matches, after an earlier one"
        yield from _explained(_titled("route", route), route, effect)
    for each in result["rewrites"]:
        what = (
            "this request"
            if each["changes_request"]
            else f"other messages to the {each['towards']}"
        )
        effect = f"changes {what}: {'; '.join(each['edits'])}"
        yield from _explained(_titled("rewrite", each), each, effect)


def _titled(kind: str, verdict: dict[str, Any]) -> str:
    return f"{kind} {verdict['name'].removeprefix(kind + ' ')}"


def _explained(title: str, verdict: dict[str, Any], effect: str) -> Iterator[str]:
    yield f"  {title}: {effect if verdict['matched'] else 'does not match'}"
    for reason in verdict["reasons"]:
        yield f"    {'yes' if reason['holds'] else 'no '}  {reason['text']}"
