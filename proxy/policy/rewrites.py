"""[[rewrite]]: edits to a message as it leaves the proxy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final, Literal, NamedTuple

from proxy.policy.fields import Context
from proxy.policy.matchers import Condition, Globs
from proxy.policy.selector import Selector
from proxy.wire import Message, Refusal, avp, codes, group_avps

PROTECTED: Final = group_avps.KEYS | {
    codes.SESSION_ID,
    codes.ORIGIN_HOST,
    codes.ORIGIN_STATE_ID,
    codes.ROUTE_RECORD,
    codes.PROXY_INFO,
    codes.AUTH_APPLICATION_ID,
    codes.CC_REQUEST_TYPE,
    codes.CC_REQUEST_NUMBER,
    codes.OC_SUPPORTED_FEATURES,
    codes.OC_OLR,
    codes.LOAD,
}
"""Sessions, groups and access control rest on these."""

_OF_ONE_MESSAGE: Final = PROTECTED | {
    codes.ORIGIN_REALM,
    codes.DESTINATION_HOST,
    codes.DESTINATION_REALM,
    codes.RESULT_CODE,
    codes.EXPERIMENTAL_RESULT,
    codes.EVENT_TRIGGER,
    codes.TERMINATION_CAUSE,
}
_NOT_IN_ANSWERS: Final = (codes.DESTINATION_HOST, codes.DESTINATION_REALM)  # RFC 6733 §6.2
_NOT_IN_REQUESTS: Final = (codes.RESULT_CODE, codes.EXPERIMENTAL_RESULT)


class Edit(NamedTuple):
    action: Literal["remove", "set", "add"]
    path: tuple[int, ...]
    whole: bytes  # the new AVP
    wording: str


@dataclass
class Rewrite:
    """An empty list of commands restricts nothing."""

    name: str
    to_server: bool
    messages: str  # "requests", "answers" or "both"
    commands: list[int]
    peers: Globs  # that get the message, in lower case
    conditions: list[Condition]
    edits: list[Edit]
    hits: int = 0

    @property
    def meaning(self) -> str:
        tests = sorted([(c.field.source, c.matcher.meaning) for c in self.conditions])
        scope = self.to_server, self.messages, self.commands, self.peers.patterns
        return repr((scope, tests, [edit[:3] for edit in self.edits]))

    def covers(self, message: Message, to_server: bool) -> bool:
        other = "answers" if message.is_request else "requests"
        fits = not self.commands or message.command in self.commands
        return self.to_server == to_server and self.messages != other and fits


class Rewrites:
    def __init__(self, rewrites: Sequence[Rewrite]) -> None:
        self.each = list(rewrites)
        self.selector = Selector([rewrite.conditions for rewrite in rewrites])
        self.kept = frozenset(self.selector.extras - _OF_ONE_MESSAGE)  # for each session
        self.sets_realm = any(_realm_of(rewrite) for rewrite in rewrites if rewrite.to_server)

    def matching(
        self, context: Context, kept: tuple[bytes, bytes], message: Message, to_server: bool
    ) -> list[Rewrite]:
        if not any(rewrite.covers(message, to_server) for rewrite in self.each):
            return []
        positions = self.selector.matching(self.selector.subject(context, kept, message))
        return [self.each[at] for at in positions if self.each[at].covers(message, to_server)]

    def realm_for(self, context: Context, kept: tuple[bytes, bytes], request: Message) -> bytes:
        """The Destination-Realm that it will have for every server, if that is a new one."""
        found = self.matching(context, kept, request, to_server=True) if self.sets_realm else []
        realms = [_realm_of(rewrite) for rewrite in found if rewrite.peers.patterns == ["*"]]
        return next(filter(None, reversed(realms)), b"")


def _realm_of(rewrite: Rewrite) -> bytes:
    sets = [e for e in rewrite.edits if e.action == "set" and e.path == (codes.DESTINATION_REALM,)]
    return avp.value_of(sets[0].whole) if sets else b""


def edited(body: bytes, flags: int, edits: list[Edit]) -> bytes:
    """Nothing is added to a protocol error, nor where no such message may have it."""
    for edit in edits:
        barred = _NOT_IN_REQUESTS if flags & codes.REQUEST else _NOT_IN_ANSWERS
        adds = not flags & codes.ERROR and edit.path[0] not in barred
        body = _edited(body, edit, 0, adds)
    return body


def _edited(run: bytes, edit: Edit, depth: int, adds: bool) -> bytes:
    try:
        members = avp.split(run)
    except Refusal:  # it is not Grouped after all, and stays as it is
        return run
    wanted, is_last = edit.path[depth], depth == len(edit.path) - 1
    parts = []
    for key, whole in members:
        if key != wanted or (is_last and edit.action == "add"):
            parts.append(whole)
        elif not is_last:
            inner = _edited(avp.value_of(whole), edit, depth + 1, adds)
            parts.append(avp.encode(key, inner, whole[4] & 0x7F))
        elif edit.action == "set":
            parts.append(avp.encode(key, avp.value_of(edit.whole), whole[4] & 0x7F))
            adds = False
    return b"".join(parts) + (edit.whole if is_last and adds else b"")
