"""Tell the service manager how the proxy is doing, as sd_notify(3) does."""

import contextlib
import os
import socket
import time


def notify(state: str) -> None:
    """Send lines such as "READY=1". Never blocks or raises: serving matters more than saying so."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address.startswith("@"):  # the abstract namespace
        address = "\0" + address[1:]
    elif not address.startswith("/"):
        return
    if "RELOADING=1" in state.split("\n"):  # tells this reload from one that began earlier
        state = f"{state.rstrip()}\nMONOTONIC_USEC={time.monotonic_ns() // 1000}"
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto(state.encode(errors="replace"), address)
