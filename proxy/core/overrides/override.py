"""One override, as it is stored and as instances pass it on."""

from msgspec import Struct


class Rule(Struct, frozen=True, array_like=True):
    name: bytes
    forms: tuple[bytes, bytes, bytes]
    """For a Charging-Rule-Install under Rel-7, Rel8 and Rel9. Empty where it cannot be said."""


class Override(Struct, frozen=True):
    id: str
    group: bytes
    added: float  # these times are Unix times
    until: float = 0.0  # it ends then, or has ended
    max_up: int = 0  # bit/s
    max_down: int = 0
    rules: tuple[Rule, ...] = ()
    rate: float = 0.0  # of its requests, also when it expires

    def is_over(self, time: float) -> bool:
        return 0 < self.until <= time
