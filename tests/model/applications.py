"""How the model nodes speak Gx, Gy and NASREQ, and the marks by which the checks follow them."""

from dataclasses import dataclass

from proxy.wire import codes as c
from tests.support.messages import RELEASE, avp, parse, rule, usage

OPEN, UPDATE, END = c.INITIAL_REQUEST, c.UPDATE_REQUEST, c.TERMINATION_REQUEST
ACCOUNT = 0  # a fourth kind of request, in NASREQ
TAG = c.EVENT_TIMESTAMP  # it numbers a command, so that a second run of it shows
RECORD_TYPE, RECORD_NUMBER, INPUT_OCTETS, INTERIM = 480, 485, 363, 3


@dataclass(frozen=True)
class Application:
    name: str
    id: int
    numbered: bool  # its requests are CCRs
    pushes: bool  # a RAR carries the policy, and has no follow-up

    def request(self, node, kind, session, number, *avps, **where):
        if kind == ACCOUNT:
            record = avp(RECORD_TYPE, INTERIM), avp(RECORD_NUMBER, number)
            return node.request(c.ACCOUNTING, self.id, session, *record, *avps, **where)
        if self.id == c.GY:
            avps = (avp(c.SERVICE_CONTEXT_ID, "32251@3gpp.org"), *avps)
        if self.numbered:
            return node.ccr(session, kind, number, *avps, application=self.id, **where)
        return (node.str if kind == END else node.aar)(session, *avps, **where)

    def release(self, node, session, *avps, **where):
        if self.pushes:
            return node.rar(session, RELEASE, *avps, **where)
        return node.asr(session, *avps, application=self.id, **where)

    def policy(self, number):
        """On Gx its number is also the downlink APN-AMBR."""
        if not self.pushes:
            return [avp(c.FILTER_ID, str(number))]
        rate = avp(c.APN_AGGREGATE_MAX_BITRATE_DL, number, 0)
        return [rule(str(number)), avp(c.QOS_INFORMATION, [rate])]

    def grant(self):
        units = avp(c.GRANTED_SERVICE_UNIT, [avp(c.CC_TOTAL_OCTETS, bytes(8))])
        if self.pushes:
            return avp(c.USAGE_MONITORING_INFORMATION, [avp(c.MONITORING_KEY, "key"), units])
        return avp(c.MULTIPLE_SERVICES_CREDIT_CONTROL, [units])

    def report(self, number):
        if self.pushes:
            return usage(number)
        units = avp(c.USED_SERVICE_UNIT, [avp(c.CC_TOTAL_OCTETS, number.to_bytes(8))])
        return avp(c.MULTIPLE_SERVICES_CREDIT_CONTROL, [units])

    def is_fatal(self, result):
        """Whether this answer to an update ends the session (RFC 6733 §8.1, RFC 8506 §7)."""
        return result == c.UNKNOWN_SESSION_ID if self.numbered else result >= 4000


GX = Application("Gx", c.GX, numbered=True, pushes=True)
GY = Application("Gy", c.GY, numbered=True, pushes=False)
NASREQ = Application("NASREQ", c.NASREQ, numbered=False, pushes=False)


def succeeded(answer):
    return 2000 <= answer.result < 3000


def is_first(request):
    """An AAR does not say so, but only a model client's first request has the APN."""
    return request.get(c.CALLED_STATION_ID) is not None


def subscriber_of(request):
    """From a first request. It tells two sessions with one Session-Id apart."""
    return request.get(c.CALLING_STATION_ID)


def is_termination(request):
    return request.command == c.SESSION_TERMINATION or request.number(c.CC_REQUEST_TYPE) == END


def is_release(request):
    return request.command != c.RE_AUTH or request.get(c.SESSION_RELEASE_CAUSE) is not None


def is_group_command(request):
    return request.get(c.GROUP_RESPONSE_ACTION) is not None


def tag_of(message):
    return message.number(TAG) or 0


def policy_of(message):
    """An override's rules come after the server's."""
    installed = message.get(c.CHARGING_RULE_INSTALL)
    name = parse(installed)[0].data if installed else message.get(c.FILTER_ID) or b"0"
    return int(name) if name.isdigit() else 0


def rules_in(message, key):
    return {name.data for run in message.avps if run.key == key for name in parse(run.data)}


def rate_in(message):
    rates = message.get(c.QOS_INFORMATION)
    return int.from_bytes(parse(rates)[0].data) if rates else 0


_METERS = c.USAGE_MONITORING_INFORMATION, c.MULTIPLE_SERVICES_CREDIT_CONTROL


def _units(message, key):
    units = [unit for run in message.avps if run.key in _METERS for unit in parse(run.data)]
    return [int.from_bytes(parse(unit.data)[0].data) for unit in units if unit.key == key]


def reports_in(message):
    return _units(message, c.USED_SERVICE_UNIT)


def has_grant(message):
    return bool(_units(message, c.GRANTED_SERVICE_UNIT))
