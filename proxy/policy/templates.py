"""Which group names a rule's name can stand for."""

import glob
import re
from fnmatch import fnmatchcase


def can_give(template: str, name: str) -> bool:
    return fnmatchcase(name, "?*".join(map(glob.escape, re.split(r"\{[^{}]*\}", template))))
