"""Diameter on the wire: framing, AVP scan and edit, and the dictionary."""

from proxy.wire.avp import Refusal, printable
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import HAS_GROUP_AVP, HAS_UNITS, Message, build, renumber, replace, scan
