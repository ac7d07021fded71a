"""Ids as the operator sees them, and what the operator means by a name."""

import codecs
import re
from itertools import islice
from typing import Final

from proxy.config.checks import group_owner
from proxy.config.errors import nearest
from proxy.core.entrance import Core
from proxy.core.peers import Peer
from proxy.daemon.handler import NotFound
from proxy.policy.rules import group_id
from proxy.policy.templates import can_give
from proxy.wire import dictionary, printable

_ESCAPE: Final = re.compile(r"\\(?:[nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4})")
_HIGH_BYTE: Final = re.compile(r"\\x([89a-f][0-9a-f])")
_SUGGESTED: Final = 200  # candidates; comparing more would hold up traffic


def text(value: bytes) -> str:
    return printable(value, 2048)


def application(number: int) -> str:
    return dictionary.APPLICATIONS.get(number, str(number))


def spellings(name: str) -> list[bytes]:
    """The ids that this may stand for: it may be pasted from a listing, with its escapes."""
    forms = [name]
    for form in name, _HIGH_BYTE.sub(r"\\udc\1", name):
        forms.append(_ESCAPE.sub(lambda found: codecs.decode(found[0], "unicode_escape"), form))
    return list(dict.fromkeys(map(_encoded, forms)))


def group_ids(core: Core, name: str) -> list[bytes]:
    """A group's name is its id, or what follows its owner.

    That is the policy's group if a rule can have the name, even while it has no session.
    """
    forms = spellings(name)
    ids = forms + [_own_prefix(core) + form for form in forms]
    if any(has_sessions(core, each) for each in ids) or _is_a_rules(core, name):
        return ids
    alike = _named(core, forms)
    return ids + alike if len(alike) == 1 else ids


def _is_a_rules(core: Core, name: str) -> bool:
    return any(can_give(rule.name, name) for rule in core.tracker.wanted.policy.rules)


def _named(core: Core, forms: list[bytes]) -> list[bytes]:
    endings = tuple(b";" + form for form in forms)
    ending = [known for known in core.tracker.table.listed if known.endswith(endings)]
    return [known for known in ending if known.partition(b";")[2] in forms]


def own_group(core: Core, name: str) -> bytes:
    return group_id(group_owner(core.node.config), name)


def has_sessions(core: Core, group: bytes) -> bool:
    return any(cohort.sessions for cohort in core.tracker.table.groups.get(group, ()))


def group(core: Core, name: str | bytes) -> bytes:
    """Raises ControlError unless the group has a session. Bytes are an id that the cluster has."""
    if isinstance(name, bytes):
        return name
    table = core.tracker.table
    for candidate in group_ids(core, name):
        if has_sessions(core, candidate):
            return candidate
    own = _own_prefix(core)
    known = [text(known.removeprefix(own)) for known in islice(table.listed, _SUGGESTED)]
    others = [other for other in known if other != name]
    alike = [
        f'"{text(each)}"' for each in _named(core, spellings(name)) if has_sessions(core, each)
    ]
    hint = f"; did you mean {' or '.join(alike[:3])}?" if alike else nearest(name, others)
    raise NotFound(f'no session is in a group "{text(_encoded(name))}"{hint}')


def peer(core: Core, name: str) -> Peer:
    """Raises ControlError."""
    peers = core.peers.peers
    for candidate in spellings(name):
        if candidate.lower() in peers:
            return peers[candidate.lower()]
    known = [known.label for known in islice(peers.values(), _SUGGESTED)]
    raise NotFound(f'there is no peer "{text(_encoded(name))}"{nearest(name, known)}')


def _own_prefix(core: Core) -> bytes:
    return group_owner(core.node.config).encode() + b";"


def _encoded(name: str) -> bytes:
    try:
        return name.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return name.encode("utf-8", "backslashreplace")
