"""tshark reads a capture of the demo."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.process import free_port, until

DICTIONARY = Path(__file__).parents[2] / "deploy" / "wireshark" / "Custom.xml"
SESSIONS = 100
LAST_WORDS = b"the demo has ended"
NAMES = {
    "671": "Session-Group-Info",
    "672": "Session-Group-Control-Vector",
    "673": "Session-Group-Id",
    "674": "Group-Response-Action",
    "675": "Session-Group-Capability-Vector",
}


def two_ports():
    """The demo's PCRF takes the port after the proxy's."""
    port = free_port()
    while (following := free_port()) != port + 1:
        port = following
    return port


def capture_demo(folder):
    """The arguments that make tshark read the capture."""
    dumpcap, port = needs.program("dumpcap", "tshark"), two_ports()
    capture, log = folder / "demo.pcapng", folder / "dumpcap.log"
    only = f"host 127.0.0.1 and portrange {port}-{port + 1}"
    command = [dumpcap, "-i", "lo", "-f", only, "-B", "32", "-a", "duration:600", "-w", "-"]
    with capture.open("wb") as packets, log.open("wb") as errors:
        process = subprocess.Popen(command, stdout=packets, stderr=errors)
    with socket.socket(type=socket.SOCK_DGRAM) as marker:
        marker.bind(("127.0.0.1", port))

        def recorded(words):
            """dumpcap lags behind the traffic. A datagram to this socket shows how far it is."""
            marker.sendto(words, marker.getsockname())
            return words in capture.read_bytes() or process.poll() is not None

        try:
            until(lambda: recorded(b"the demo begins"), "dumpcap to start")
            if process.poll() is not None:
                needs.lacking(f"the right to capture on loopback ({log.read_text().strip()})")
            demo = ["demo", "--sessions", str(SESSIONS), "--port", str(port)]
            subprocess.run([sys.executable, "-m", "proxy", *demo], check=True, timeout=300)
            until(lambda: recorded(LAST_WORDS), "dumpcap to catch up")
        finally:
            process.terminate()
            process.wait()
    return ["-n", "-r", capture, "-d", f"tcp.port=={port}-{port + 1},diameter"]


def tshark(*arguments, **run):
    command = [needs.program("tshark", "tshark"), *arguments]
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **run).stdout


@pytest.fixture
def folder():
    """Wireshark takes no other data folder under root, so `nobody` must be able to read this."""
    with tempfile.TemporaryDirectory() as name:
        Path(name).chmod(0o755)
        yield Path(name)


def with_dictionary(folder):
    """How to run tshark with a copy of its Diameter dictionaries that has ours among them."""
    installed = Path(re.search(r"Global configuration:\s*(.*)", tshark("-G", "folders"))[1])
    shutil.copytree(installed / "diameter", folder / "diameter")
    shutil.copy(DICTIONARY, folder / "diameter")
    env = {"WIRESHARK_DATA_DIR": str(folder), "HOME": str(folder)}
    return {"env": env, **({"user": 65534, "group": 65534} if os.geteuid() == 0 else {})}


def test_the_demo_decodes_and_the_group_avps_have_names(folder):
    read = capture_demo(folder)
    assert tshark(*read, "-Y", "tcp && _ws.malformed") == ""
    decoded = tshark(*read, "-Y", "tcp", "-O", "diameter", **with_dictionary(folder))
    assert "Malformed" not in decoded and "Expert Info" not in decoded
    shown = {code: name for name, code in re.findall(r"AVP: ([\w-]+)\((\d+)\)", decoded)}
    assert {code: shown.get(code) for code in NAMES} == NAMES
    assert "Unknown" not in shown.values()
    assert "Session-Group-Id: proxy.example.net;apn-internet" in decoded
    assert "Group-Response-Action: ALL_GROUPS (1)" in decoded
    commands = re.findall(r"Command Code: \D*(\d+)", decoded)
    assert commands.count("257") == commands.count("282") == 4  # from the first word to the last
    assert commands.count("272") >= 4 * SESSIONS and "258" in commands
