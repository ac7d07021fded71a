"""Diameter on the wire: framing, AVP scan and edit, and the dictionary."""

from proxy.wire.avp import Refusal
from proxy.wire.group_avps import GroupAvps
from proxy.wire.message import Message
