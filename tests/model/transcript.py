"""What happened in a history, kept cheaply and put into words only when it fails."""

from proxy.wire import codes as c
from tests.model import applications as apps
from tests.support.messages import DELETE, JOIN, LEAVE, Msg

_CONTROLS = {JOIN: "+", LEAVE: "-", DELETE: "delete "}
_ACTIONS = {1: "ALL_GROUPS", 2: "PER_GROUP", 3: "PER_SESSION"}


class Violation(AssertionError):
    """A promise was broken. `check` names it."""

    def __init__(self, check, detail):
        super().__init__(f"{check}: {detail}")
        self.check = check


def require(holds, check, detail):
    if not holds:
        raise Violation(check, detail)


def _change(group, control):
    return _CONTROLS[control] + group if group else "+any" if control & 0x01 else "-all"


def describe(message):
    name = c.request_name(message.command)
    name = name if message.is_request else name[:-1] + "A"
    if kind := message.number(c.CC_REQUEST_TYPE):
        name += f"-{'IUT'[kind - 1]}#{message.number(c.CC_REQUEST_NUMBER)}"
    words = [name, message.session, f"e2e={message.end_to_end:x}"]
    if not message.is_request:
        words.append(f"{message.result} from {message.text(c.ORIGIN_HOST)}")
    if message.flags & c.RETRANSMITTED:
        words.append("T")
    if message.get(c.SESSION_RELEASE_CAUSE):
        words.append("release")
    if apps.has_grant(message):
        words.append("grant")
    action = _ACTIONS.get(message.number(c.GROUP_RESPONSE_ACTION))
    values = {
        "apn": message.text(c.CALLED_STATION_ID),
        "rat": message.number(c.RAT_TYPE),
        "tag": apps.tag_of(message),
        "policy": apps.policy_of(message),
        "usage": apps.reports_in(message),
        "action": action,
        "to": action and message.text(c.DESTINATION_HOST),
        "failed": sorted(message.failed_sessions),
        "error": message.error,
    }
    words += [f"[{_change(*each)}]" for each in message.infos.items()]
    words += [f"{key}={value}" for key, value in values.items() if value]
    return " ".join(map(str, words))


class Transcript:
    def __init__(self):
        self.lines = []

    def add(self, time, *parts):
        self.lines.append((time, parts))

    def __str__(self):
        lines = [
            f"{time:6.1f} " + " ".join(describe(p) if isinstance(p, Msg) else str(p) for p in parts)
            for time, parts in self.lines
        ]
        return "\n".join(lines).replace(".example.net", "")
