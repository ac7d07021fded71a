"""Adding, listing and removing overrides, at one instance or across its cluster."""

import secrets
from collections import Counter
from collections.abc import Iterator
from typing import Final

from msgspec import msgpack, structs

from proxy.config import pcc_rules, values
from proxy.config.errors import ConfigError, nearest, shown
from proxy.core.entrance import Core
from proxy.core.groups.fanout import Fanout
from proxy.core.overrides import encoding
from proxy.core.overrides.override import Override, Rule
from proxy.core.overrides.table import MAX_IN_FORCE
from proxy.core.sessions import Session, membership
from proxy.daemon.cluster.scatter_gather import ScatterGather
from proxy.daemon.control import merging, names, regroup
from proxy.daemon.control.names import text
from proxy.daemon.control.operations import follow
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.handler import (
    Conflict,
    ControlError,
    Handler,
    Item,
    NotFound,
    Reply,
    Unavailable,
)
from proxy.daemon.running import Running

_LONGEST: Final = 366 * 86400


class Overrides:
    """`add` and `remove` give the override with its plan, and unless `dry_run` its operation."""

    def __init__(self, running: Running) -> None:
        self._running = running
        self.parts: dict[str, Handler] = {"override_plan": self._plan, "override": self._apply}

    async def overrides(self) -> Reply:
        table = self._running.serving().core.tracker.overrides.table
        yield [described(each) for each in sorted(table.in_force.values(), key=lambda o: o.added)]

    async def add(
        self,
        group: str,
        max_up: str | None = None,
        max_down: str | None = None,
        install: list[str] | None = None,
        rules: list[Item] | None = None,
        duration: str | None = None,
        rate: float = 0.0,
        dry_run: bool = False,
    ) -> Reply:
        try:
            up, down = (0 if each is None else values.bit_rate(each) for each in (max_up, max_down))
            seconds = 0.0 if duration is None else lifetime(duration)
            own = [encoding.predefined(values.text(name)) for name in dict.fromkeys(install or ())]
            own += map(encoding.defined, pcc_rules.parse(rules or []))
        except ConfigError as error:
            raise ControlError(*error.problems) from None
        except ValueError as error:
            raise ControlError(str(error)) from None
        if not (up or down or own):
            raise ControlError("an override needs a cap or a rule")
        async for nothing in regroup.catch_up(self._running):
            yield nothing
        found = await self._group(group)
        core = self._running.serving().core
        _check_room(core, own)
        now = _now(core)
        until = now + seconds if seconds else 0.0
        made = Override(secrets.token_hex(4), found, now, until, up, down, tuple(own), rate)
        async for items in self._carry_out(made, made, rate, dry_run):
            yield items

    async def remove(self, id: str, rate: float = 0.0, dry_run: bool = False) -> Reply:
        """For one that has ended, it tries the sessions again that are not restored."""
        core = self._running.serving().core
        table = core.tracker.overrides.table
        override = table.in_force.get(id) or table.ended.get(id)
        if override is None:
            raise NotFound(f"override {shown(id)} does not exist{nearest(id, table.in_force)}")
        # A second early, so that it is over also where the clock is a little behind.
        ended = override if id in table.ended else structs.replace(override, until=_now(core) - 1)
        async for items in self._carry_out(override, ended, rate or override.rate, dry_run):
            yield items

    async def _group(self, name: str) -> bytes:
        """A group that a rule names may be empty: its members may be yet to come."""
        core, member = self._running.serving().core, self._running.member
        if any(r.name == name and not r.placeholders for r in core.tracker.wanted.policy.rules):
            return names.own_group(core, name)
        if member is None:
            return names.group(core, name)
        return (await merging.groups_in_force(core, ScatterGather(member), [name]))[0]

    async def _carry_out(self, was: Override, new: Override, rate: float, dry_run: bool) -> Reply:
        if self._running.phase == "stopping":
            raise Unavailable("the proxy is stopping")
        member, stored = self._running.member, msgpack.encode(new)
        head = described(was) | ({"id": None} if dry_run and was is new else {})
        if member is None:
            async for items in self._plan(stored):
                yield [head | plan for plan in items]
            if not dry_run:
                self._check_still_room(was, new)
                async for items in self._apply(stored, rate):
                    yield items
            return
        scatter = ScatterGather(member)
        plans = await scatter.ask("override_plan", stored=stored)
        whole = merging.total(plans.values())
        yield [*await scatter.left_out(), head | whole]
        if not dry_run:
            self._check_still_room(was, new)
            each = rate / max(whole["sessions"], 1)
            arguments = {
                name: {"stored": stored, "rate": each * max(plan["sessions"], 1)}
                for name, plan in plans.items()
            }
            async for items in merging.operation(scatter, "override", arguments):
                yield items

    def _check_still_room(self, was: Override, new: Override) -> None:
        """Another may have been added while the plan was made."""
        if was is new and not new.is_over(_now(self._running.serving().core)):
            _check_room(self._running.serving().core, list(new.rules))

    # One instance's part

    async def _plan(self, stored: bytes) -> Reply:
        async for nothing in regroup.catch_up(self._running):
            yield nothing
        core = self._running.serving().core
        for items in slices(_plan(core, msgpack.decode(stored, type=Override))):
            yield items

    async def _apply(self, stored: bytes, rate: float) -> Reply:
        override = msgpack.decode(stored, type=Override)

        def start(core: Core) -> Fanout:
            return core.overrides.put(override, rate) or core.overrides.repeat(override, rate)

        async for items in follow(self._running, self._running.change(start)):
            yield items


def described(override: Override) -> Item:
    return {
        "id": override.id,
        "group": text(override.group),
        "max_up": override.max_up or None,
        "max_down": override.max_down or None,
        "rules": [text(rule.name) for rule in override.rules],
        "added": round(override.added, 3),
        "expires": round(override.until, 3) or None,
    }


def of_session(core: Core, session: Session) -> list[Item]:
    """Each override of its groups, and what has become of it."""
    overrides, found = core.tracker.overrides, []
    for override in overrides.covering(session.cohort, overrides.table.in_force.values()):
        applies, reason = overrides.judge(override, session.grant, session.shared)
        failed = "refused" if session.grant.refused and override.rules else "in force"
        state = "left out" if not applies else "pending" if overrides.is_due(session) else failed
        found.append(described(override) | {"state": state, "reason": reason or None})
    if session.grant.is_overridden and not found:
        ended = overrides.covering(session.cohort, overrides.table.ended.values())[-1:]
        found += [described(each) | {"state": "not restored", "reason": None} for each in ended]
    return found


def _plan(core: Core, override: Override) -> Iterator[Item | None]:
    tracker, named = core.tracker, frozenset((override.group,))
    clients, left_out, unreachable = Counter[str](), Counter[str](), 0
    is_over = override.is_over(_now(core))
    for cohort in snapshot(tracker.table.groups.get(override.group, ())):
        if not membership.is_addressed(cohort.membership, named, tracker.wanted.policy):
            continue
        if not cohort.ends.profile.takes_overrides:
            left_out["it is no Gx session"] += 0 if is_over else len(cohort.sessions)
            continue
        reached, members = 0, list(cohort.sessions)
        for start in range(0, len(members), 1024):
            live = filter(Session.is_live, members[start : start + 1024])
            for (grant, shared), count in Counter((s.grant, s.shared) for s in live).items():
                applies, reason = tracker.overrides.judge(override, grant, shared)
                if is_over:  # only what has been changed is put back
                    applies, reason = applies and grant.is_overridden, ""
                reached += count * applies
                left_out[reason] += count * bool(reason)
            yield None
        clients[text(cohort.ends.client.host)] += reached
        unreachable += reached * (tracker.endpoints.route(cohort.ends.client) is None)
    yield {
        "sessions": clients.total(),
        "clients": +clients,
        "unreachable": unreachable,
        "left_out": +left_out,
    }


def _check_room(core: Core, own: list[Rule]) -> None:
    in_force = core.tracker.overrides.table.in_force.values()
    if len(in_force) >= MAX_IN_FORCE:
        raise Conflict(f"{MAX_IN_FORCE} overrides are in force; remove one first")
    if len(own) > pcc_rules.MAX_RULES:
        raise ControlError(f"an override has at most {pcc_rules.MAX_RULES} rules")
    known = {rule.name: rule for each in in_force for rule in each.rules}
    for rule in own:
        if len(rule.name) > pcc_rules.MAX_NAME_SIZE:
            raise ControlError(f"a rule's name has at most {pcc_rules.MAX_NAME_SIZE} bytes")
        if known.setdefault(rule.name, rule) != rule:
            raise ControlError(f'"{text(rule.name)}" is already the name of another rule')


def lifetime(given: str) -> float:
    seconds = values.duration(given)
    if not str(given).strip()[-1].isalpha():
        raise ValueError(f'{shown(given)} has no unit; write "90s", "30m", "1h" or "7d"')
    if not 1 <= seconds <= _LONGEST:
        raise ValueError(f'an override lasts from "1s" to "366d", not {shown(given)}')
    return seconds


def _now(core: Core) -> float:
    return core.node.epoch + core.node.now
