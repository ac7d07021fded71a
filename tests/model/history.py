"""A history is a seed for the world and a list of steps, each with a seed of its own."""

import gc
import traceback
from contextlib import closing, contextmanager
from random import Random

from tests.model import steps, traits
from tests.model.checks import check_at_rest
from tests.model.world import World

_HARSH = [1, 2, 2, 3, 4], (50, 110)


def traits_of(seed):
    return traits.draw(Random(f"traits {seed}"))


class Run:
    """Plays a history. Whatever goes wrong, in the core too, gets the transcript as a note."""

    def __init__(self, seed):
        self.world = World(seed, traits_of(seed))
        self.failed = False

    def take(self, step, seed):
        with self._reporting():
            self.world.random.seed(seed)
            step(self.world)

    def finish(self):
        with self._reporting():
            self.world.random.seed(0)
            check_at_rest(self.world)

    @contextmanager
    def _reporting(self):
        try:
            yield
        except Exception as error:
            self.failed = True
            error.add_note(str(self.world.transcript))
            raise


def draw(seed):
    """Each history has only some kinds of fault, so that they do not drown the traffic.

    One with a negative number is a harsh one: longer, and always with faults.
    """
    random = Random(f"steps {seed}")
    counts, lengths = ([0, 1, 1, 2, 2, 3, len(steps.FAULTS)], (10, 50)) if seed >= 0 else _HARSH
    faults = random.sample(steps.FAULTS, random.choice(counts))
    kinds = [steps.NETWORK] * 6 + [steps.CLIENTS] * 2 + [steps.SERVERS] * 2
    kinds += [faults] * 2 if faults else []
    chosen = traits_of(seed)
    kinds = [steps.allowed(chosen, listed) for listed in kinds + steps.special(chosen)]
    drawn = [steps.open_session] * random.choice([0, 2, 3, 4]) + [steps.deliver_all]
    drawn += [random.choice(random.choice(kinds)) for _ in range(random.randrange(*lengths))]
    return [(step, random.getrandbits(32)) for step in drawn]


def play(seed, history):
    run = Run(seed)
    with closing(run.world):
        for step in history:
            run.take(*step)
        run.finish()
    return run.world


def failure(seed, history):
    try:
        play(seed, history)
    except Exception as error:
        return error
    return None


def kind_of(error):
    return getattr(error, "check", type(error).__name__)


def shrink(seed, history):
    """Leave out every step that the history can do without and still fail the same check."""
    kind, length = kind_of(failure(seed, history)), None
    while len(history) != length:
        length = len(history)
        for at in reversed(range(length)):
            shorter = history[:at] + history[at + 1 :]
            if kind_of(failure(seed, shorter)) == kind:
                history = shorter
    return history


def prepare():
    """For a process that does nothing else: few collections, and none of what it has imported."""
    gc.freeze()
    gc.set_threshold(50_000)


def verdict(seed):
    """One line if this history fails."""
    error = failure(seed, draw(seed))
    return error and f"history {seed}: {error if hasattr(error, 'check') else repr(error)}"


def replay(seed):
    """Whether this history passes, and its transcript."""
    history = draw(seed)
    if failure(seed, history) is None:
        return True, str(play(seed, history).transcript)
    return False, "".join(traceback.format_exception(failure(seed, shrink(seed, history))))
