"""Every route with its parameters. Both the checks and the OpenAPI document come from here."""

from typing import Annotated, Any, Final

from msgspec import Meta, structs

from proxy.config import pcc_rules, values
from proxy.daemon.api import actions, openapi, streams
from proxy.daemon.api.actions import group_command, listing, one, override_command
from proxy.daemon.api.calls import Answer, Call
from proxy.daemon.api.parameters import Parameter, Route
from proxy.daemon.control.overrides import lifetime
from proxy.policy import subscriber
from proxy.wire import results

_Text = Annotated[str, Meta(min_length=1, max_length=4096)]
_Word = Annotated[str, Meta(min_length=1, max_length=255)]
_Count = Annotated[int, Meta(ge=1, le=1 << 31)]
_Rate = Annotated[float, Meta(gt=0, le=1_000_000_000)]
_RULE_SCHEMA: Final = {
    "propertyNames": {"enum": list(pcc_rules.PccRule.__struct_fields__)},
    "required": [each.name for each in structs.fields(pcc_rules.PccRule) if each.required],
    "examples": [{"name": "slow", "precedence": 10, "flow": [{"protocol": "tcp", "ports": "443"}]}],
}
_Rule = Annotated[dict[str, Any], Meta(extra_json_schema=_RULE_SCHEMA)]

_LOCAL: Final = Parameter("local", bool, "In a cluster, leave out the other instances.")
_DRY_RUN: Final = Parameter("dry_run", bool, "Say what it would do, and change nothing.")
_RATE: Final = Parameter("rate", _Rate, "Sessions a second, at most.")
_PEER: Final = Parameter("name", _Text, "The peer's identity.")
_GROUP: Final = Parameter("name", _Text, "A Session-Group-Id, or the name after its semicolon.")
_IN_GROUP: Final = Parameter("group", _Text, "Only the sessions of this group.")
_AT_PEER: Final = Parameter("peer", _Word, "Only this peer; may be a glob.")
_RESULT: Final = Parameter("result", _Word, "A result's number or name.", check=results.finder)
_SUBSCRIBER: Final = (
    Parameter("imsi", _Word, "Only this IMSI.", check=lambda v: subscriber.finder(imsi=v)),
    Parameter("msisdn", _Word, "Only this MSISDN.", check=lambda v: subscriber.finder(msisdn=v)),
)
_SESSIONS: Final = (
    Parameter("id", _Text, "Only this Session-Id."),
    *_SUBSCRIBER,
    Parameter("address", _Word, "The UE's address.", check=lambda v: subscriber.finder(address=v)),
    _IN_GROUP,
    Parameter("server", _Text, "Only this server's sessions."),
    Parameter("client", _Text, "Only this client's sessions."),
    Parameter("limit", _Count, "Stop after so many."),
    _LOCAL,
)
_FAILURES: Final = (
    *_SUBSCRIBER,
    _AT_PEER,
    _RESULT,
    Parameter("limit", _Count, "Only the last so many."),
    _LOCAL,
)
_TRACE: Final = (
    *_SUBSCRIBER,
    Parameter("session", _Text, "Only this Session-Id, and the commands for its groups."),
    _IN_GROUP,
    _AT_PEER,
    _RESULT,
    Parameter("count", _Count, "Stop after so many messages."),
)
_OPERATION: Final = (
    Parameter("id", Annotated[int, Meta(ge=1, le=1 << 53)], "The operation's id."),
    Parameter("instance", _Word, "In a cluster, the instance whose part it is."),
)
_GROUP_COMMAND: Final = (
    _GROUP,
    Parameter("other_groups", Annotated[list[_Text], Meta(max_length=64)], "Further groups."),
    _DRY_RUN,
    _RATE,
    _LOCAL,
)
_OVERRIDE: Final = (
    Parameter("group", _Text, _GROUP.meaning, required=True),
    Parameter("max_up", _Word, 'An uplink cap, such as "512kbps".', check=values.bit_rate),
    Parameter("max_down", _Word, 'A downlink cap, such as "1Mbps".', check=values.bit_rate),
    Parameter(
        "install",
        Annotated[list[_Word], Meta(max_length=pcc_rules.MAX_RULES)],
        "Predefined rules to activate.",
        check=lambda names: [values.text(name) for name in names],
    ),
    Parameter(
        "rules",
        Annotated[list[_Rule], Meta(max_length=pcc_rules.MAX_RULES)],
        "Rules to install, each as a [[rule]] table of a rules file.",
    ),
    Parameter("duration", _Word, 'It ends after this, such as "1h".', check=lifetime),
    _DRY_RUN,
    _RATE,
)
_RELOAD: Final = (_DRY_RUN, Parameter("now", bool, "Regroup the live sessions at once."), _RATE)


async def _describe(call: Call) -> Answer:
    return Answer(_DOCUMENT)


# fmt: off
ROUTES: Final = (
    Route("GET", "/v1/status", "status", "Show whether the proxy is ready, and what it holds",
          one("status"), (_LOCAL,)),
    Route("GET", "/v1/peers", "peers list", "List the peers",
          listing("peers"), returns="list"),
    Route("POST", "/v1/peers/{name}/drain", "peers drain", "Send a server no new sessions",
          one("drain", draining=True), (_PEER, _LOCAL)),
    Route("POST", "/v1/peers/{name}/disable", "peers disable", "Disconnect a peer and keep it out",
          one("enable", enabled=False), (_PEER, _DRY_RUN)),
    Route("POST", "/v1/peers/{name}/enable", "peers enable", "Put a peer back into service",
          actions.enable, (_PEER, _LOCAL)),
    Route("GET", "/v1/groups", "groups list", "List the groups",
          listing("groups"), (_LOCAL,), "list"),
    Route("GET", "/v1/groups/{name}", "groups show", "Show where a group's sessions are",
          one("group"), (_GROUP, _LOCAL)),
    Route("DELETE", "/v1/groups/{name}", "groups delete", "Delete a group of the proxy's own",
          one("delete"), (_GROUP, _LOCAL)),
    Route("POST", "/v1/groups/{name}/terminate", "groups terminate", "End a group's sessions",
          group_command(ends=True), _GROUP_COMMAND, goes_on=True),
    Route("POST", "/v1/groups/{name}/reauth", "groups reauth", "Re-authorize a group's sessions",
          group_command(ends=False), _GROUP_COMMAND, goes_on=True),
    Route("POST", "/v1/groups/{name}/refresh", "groups refresh", "Bring them their server's policy",
          group_command(ends=False, refresh=True), _GROUP_COMMAND, goes_on=True),
    Route("GET", "/v1/sessions", "sessions", "List or find sessions",
          listing("sessions"), _SESSIONS, "list"),
    Route("GET", "/v1/failures", "failures", "List the requests that have failed, the newest last",
          actions.failures, _FAILURES, "list"),
    Route("GET", "/v1/operations", "operations list", "List running and recent group commands",
          actions.operations, (_LOCAL,), "list"),
    Route("GET", "/v1/operations/{id}", "operations show", "Show one, with its failed members",
          actions.operation, _OPERATION),
    Route("POST", "/v1/operations/{id}/cancel", "operations cancel", "Send no more of its requests",
          one("cancel"), _OPERATION),
    Route("GET", "/v1/overrides", "overrides list", "List the overrides in force",
          listing("overrides"), returns="list"),
    Route("POST", "/v1/overrides", "overrides add", "Cap a group's Gx sessions, or give them rules",
          override_command("add_override"), _OVERRIDE, goes_on=True),
    Route("DELETE", "/v1/overrides/{id}", "overrides remove", "End an override",
          override_command("remove_override"),
          (Parameter("id", _Word, "The override's id."), _DRY_RUN, _RATE), goes_on=True),
    Route("POST", "/v1/reload", "reload", "Apply the configuration, the policy and the tokens",
          actions.reload, _RELOAD, goes_on=True),
    Route("GET", "/v1/state/export", "state export", "Back up all sessions and groups",
          streams.export, returns="file"),
    Route("POST", "/v1/state/forget", "state forget", "Take an instance out of the cluster",
          one("forget"), (Parameter("instance", _Word, "Its identity.", required=True),)),
    Route("GET", "/v1/trace", "trace", "Stream messages as they pass, one object a line",
          streams.trace, _TRACE, "lines"),
    Route("GET", "/v1/openapi.json", "", "Describe the API", _describe),
)
# fmt: on

_DOCUMENT: Final = openapi.document(ROUTES)
