"""A UE's Gx session may be at another instance, so a first request waits while they are asked."""

from typing import Final

from proxy.core.cluster.bus import PAGE, Bus
from proxy.core.cluster.links import Links
from proxy.core.cluster.notes import BindingsFound, BindingsSought, SessionKey
from proxy.core.peers import Link
from proxy.core.relay import Hop
from proxy.core.sessions.bindings import Binding, Sought
from proxy.core.transactions.reuse import Dispatch
from proxy.core.transactions.tracker import Tracker
from proxy.wire import Message, codes

_PATIENCE: Final = 0.5


class _Question:
    """For all the requests of one turn, which so share two notes."""

    def __init__(self, now: float, instances: set[bytes]) -> None:
        self.asked = now
        self.instances = instances  # that have yet to reply
        self.keys: list[SessionKey] = []
        self.sought: list[Sought] = []
        self.best: list[Binding | None] = []


class ClusterBindings:
    def __init__(self, tracker: Tracker, bus: Bus, links: Links, dispatch: Dispatch) -> None:
        self.parked: dict[SessionKey, list[tuple[Hop, Link, Message]]] = {}
        self._tracker = tracker
        self._node = tracker.node
        self._bus = bus
        self._links = links
        self._dispatch = dispatch
        self._questions: dict[int, _Question] = {}  # oldest first
        self._unsent: _Question | None = None
        self._number = self._node.random.getrandbits(48)
        self._waiting = 0
        self._resuming = False

    def takes(self, hop: Hop, link: Link, request: Message) -> bool:
        """For a client's request. Its session's later ones wait behind it."""
        key = request.session_id, request.application
        if self._resuming or self._waiting >= self._node.max_pending:
            return False
        if key not in self.parked:
            sought = self._sought(request)
            if sought is None:
                return False
            instances = set(self._bus.alive.intersection(self._links.elsewhere))
            if not instances:
                return False
            question = self._unsent = self._unsent or _Question(self._node.now, instances)
            question.keys.append(key)
            question.sought.append(sought)
            question.best.append(None)
            self.parked[key] = []
            if len(question.keys) == PAGE:
                self.work()
        self.parked[key].append((hop, link, request))
        self._waiting += 1
        return True

    def work(self) -> None:
        question, self._unsent = self._unsent, None
        if question is not None:
            self._number += 1
            self._questions[self._number] = question
            self._bus.send(BindingsSought(self._number, list(question.sought)))

    def tick(self) -> None:
        for number, question in list(self._questions.items()):
            question.instances &= self._bus.alive
            if not question.instances or self._node.now - question.asked > _PATIENCE:
                self._resume(number)

    def answer(self, instance: bytes, note: BindingsSought) -> None:
        bindings = self._tracker.bindings
        found = [bindings.find(Sought(*each)) if bindings.binds else None for each in note.sought]
        self._bus.send(BindingsFound(note.number, list(found)), instance)

    def found(self, instance: bytes, note: BindingsFound) -> None:
        question = self._questions.get(note.number)
        if question is None:
            return
        for at, (best, theirs) in enumerate(zip(question.best, note.found, strict=False)):
            if theirs is not None and (best is None or Binding(*theirs) > best):
                question.best[at] = Binding(*theirs)
        question.instances.discard(instance)
        if not question.instances:
            self._resume(note.number)

    def _sought(self, request: Message) -> Sought | None:
        tracker = self._tracker
        if not tracker.bindings.binds or tracker.table.find(
            request.session_id, request.application
        ):
            return None
        if tracker.forwarder.router.named(request.destination_host, is_server=True):
            return None
        sought = tracker.selection.sought(request, tracker.wanted.policy.facts(request))
        # A subscriber has one PCRF, but the newest holder of an address may be anywhere.
        if sought is None or (request.application != codes.RX and tracker.bindings.find(sought)):
            return None
        return sought

    def _resume(self, number: int) -> None:
        question, selection = self._questions.pop(number), self._tracker.selection
        for key, best in zip(question.keys, question.best, strict=True):
            requests = self.parked.pop(key)
            self._waiting -= len(requests)
            self._resuming, selection.elsewhere = True, best
            try:
                for hop, link, request in requests:
                    self._dispatch(hop, link, request, None)
            except Exception as error:  # it costs only this session's requests
                self._node.report_bug(error)
            self._resuming, selection.elsewhere = False, None
