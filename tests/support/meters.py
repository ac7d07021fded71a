"""Measures what each call into the core costs, and each turn of the event loop."""

from tests.support.rig import Rig


class Metered:
    """Stands in for a rig's core, and gives each call to the meter."""

    def __init__(self, target, meter):
        self._target, self.meter = target, meter

    def __getattr__(self, name):
        found = getattr(self._target, name)
        if name == "peers":
            return Metered(found, self.meter)
        if not callable(found):
            return found

        def metered(*arguments, **named):
            result = self.meter.add(lambda: found(*arguments, **named))
            if name == "take_output":
                self.meter.end_turn()
            return result

        return metered


class Meter:
    """Subclasses say what a call costs."""

    total = 0
    longest = 0  # turn of the event loop, for which other traffic has to wait
    _turn = 0

    def end_turn(self):
        self.longest, self._turn = max(self.longest, self._turn), 0

    def add(self, call):
        result, cost = self.cost_of(call)
        self.total += cost
        self._turn += cost
        return result

    def cost_of(self, call):
        raise NotImplementedError


def measure(dimension, size, meter, new_rig=Rig):
    rigs = []

    def keep(*arguments, **keywords):
        rigs.append(new_rig(*arguments, **keywords))
        return rigs[0]

    act = dimension.prepare(keep, size)
    rigs[0].core = Metered(rigs[0].core, meter)
    act()
    rigs[0].table.close()
    return meter
