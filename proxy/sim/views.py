"""Do PCEF, proxy and PCRF hold the same sessions, in the same groups, with the same QoS?"""

from collections.abc import Collection, Mapping

from proxy.sim.pcef import Pcef
from proxy.sim.pcrf import Pcrf
from proxy.wire import printable


def differences(pcef: Pcef, proxy: Mapping[bytes, Collection[bytes]], pcrf: Pcrf) -> list[str]:
    """One line for each kind of disagreement. `proxy` has each session's groups at the server."""
    views = {"PCEF": pcef.sessions.keys(), "proxy": proxy.keys(), "PCRF": pcrf.sessions.keys()}
    anywhere = {session_id for view in views.values() for session_id in view}
    kinds = {f"missing at the {name}": anywhere - view for name, view in views.items()}
    kinds["in other groups at the proxy than at the PCRF"] = {
        session_id
        for session_id, session in pcrf.sessions.items()
        if session_id in proxy and set(proxy[session_id]) != session.groups
    }
    kinds["with another QoS at the PCEF than at the PCRF"] = {
        session_id
        for session_id, session in pcrf.sessions.items()
        if session_id in pcef.sessions and pcef.sessions[session_id].bitrate != session.bitrate
    }
    found = [
        f"sessions {kind}: {len(sessions):,}, such as {printable(min(sessions))}"
        for kind, sessions in kinds.items()
        if sessions
    ]
    if pcef.group_avps_seen:
        found.append(f"messages that brought a group AVP to the PCEF: {pcef.group_avps_seen:,}")
    return found
