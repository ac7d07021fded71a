"""Which build this is."""

import importlib.metadata
import importlib.util
from typing import Final

VERSION: Final = importlib.metadata.version("diameter-group-proxy")

_core = importlib.util.find_spec("proxy.core.entrance")
COMPILED: Final = _core is not None and not str(_core.origin).endswith(".py")
