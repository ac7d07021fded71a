"""Taking turns among many, most of which may have nothing to do."""

from collections import OrderedDict, deque
from typing import Final, Generic, TypeVar

from proxy.core.peers import Node

_FEW: Final = 16
_LOOKS_PER_ROUND: Final = 4
_LOOKS_PER_SECOND: Final = 2000
_MAX_LOOKS: Final = 256

T = TypeVar("T")


class Rotation(Generic[T]):
    """Of those that wait, a round takes only a few, so its cost does not grow with their number.

    Each still gets its turn in time. `wake` brings that forward.
    """

    def __init__(self, node: Node) -> None:
        self.ready: deque[T] = deque()
        self.resting: OrderedDict[T, None] = OrderedDict()
        self._node = node
        self._looked = node.now

    def is_empty(self) -> bool:
        return not self.ready and not self.resting

    def begin_round(self) -> int:
        """How many to take from the left of `ready`. Those that have waited go first."""
        if self.resting:
            due = _LOOKS_PER_ROUND + int((self._node.now - self._looked) * _LOOKS_PER_SECOND)
            self._looked = self._node.now
            count = min(due, _MAX_LOOKS, len(self.resting))
            self.ready.extendleft([self.resting.popitem(last=False)[0] for _ in range(count)][::-1])
        return len(self.ready)

    def put_back(self, item: T, progress: bool) -> None:
        if progress or (not self.resting and len(self.ready) < _FEW):
            self.ready.append(item)
        else:
            self.resting[item] = None

    def wake(self, item: T) -> None:
        if self.resting and item in self.resting:
            del self.resting[item]
            self.ready.append(item)
