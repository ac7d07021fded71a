"""Which profile serves which application. A new one gets a name, and an id if it is built in."""

from typing import Final

from proxy.config.schema import Config
from proxy.core.apps.base import Profile
from proxy.core.apps.gx import Gx
from proxy.core.apps.gy import Gy
from proxy.core.apps.nasreq import Nasreq
from proxy.core.apps.rx import Rx
from proxy.wire import codes

BY_NAME: Final[dict[str, type[Profile]]] = {
    "gx": Gx,
    "gy": Gy,
    "nasreq": Nasreq,
    "rx": Rx,
    "base": Profile,
}
_BUILT_IN: Final = {codes.GX: "gx", codes.GY: "gy", codes.NASREQ: "nasreq", codes.RX: "rx"}


def profiles(config: Config) -> dict[int, Profile]:
    """The applications whose sessions are tracked. Every other one is relayed untouched."""
    names = dict(_BUILT_IN)
    for application in config.application:
        if application.stateless:
            names.pop(application.id, None)
        elif application.profile is not None:
            names[application.id] = application.profile
    return {number: BY_NAME[name](number) for number, name in names.items()}
