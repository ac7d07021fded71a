"""The manual's `sh` blocks run on the demo, in a reader's order, and print what the pages show.

A `text` block straight after an `sh` block is its output. Each of its lines must begin some printed
line, apart from what VARYING covers.
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from tests.support.process import PATIENCE, until

DOCS = Path(__file__).parents[2] / "docs"
PAGES = "tutorial.md", "guides.md", "overrides.md", "troubleshooting.md", "cli.md"

VARYING = [
    r"\b(\d+[hms])+\b|[\d.]+ s\b|[\d:.]+Z",  # times
    r";\d+;\d+|0x\w+|(?<=Operation )\d+|(?<=CC-Request-Number )\d+",  # ids
    r"\b[0-9a-f]{8}\b",  # an override's
    r"^\d+(?= 4141)",  # a member that the PCEF was to refuse
    r"(?<=decided by )pcrf2?|(?<=from pcef.example.net to )pcrf2?",
    # The IoT devices come and go, so these counts vary. Those that are 0 must stay 0.
    r"((?<=;gold)|(?<=;apn-iot)|(?<=;rat-EUTRAN)|(?<=;lte-data)|(?<=aware)) [1-9][\d ]*",
    r"(?<=Regrouped \d of )\d+|(?<=draining, and has )\d+ sessions?",
]
# What the commands print whose output no page shows.
UNSHOWN = {
    "status": r"Ready +yes",
    "peers": r"pcef.example.net +client +open",
    "failures": "decided by",
    "failures --imsi 001019999999999": "gx CCR-I +5030",
    "failures --peer 'pcrf*' --result USER_UNKNOWN": "no such subscriber",
    "failures --result 5030 --limit 5": "001019999999999",
    "groups delete rat-UTRAN --yes": "Deleted proxy.example.net;rat-UTRAN",
    "groups show apn-internet": r"Servers +pcrf.example.net: 132",
    "groups terminate apn-ims --dry-run": "Would terminate 40 sessions",
    "groups terminate apn-ims --yes --rate 500": "40 ended, 0 still up, 0 failed",
    "operations --json": '"DIAMETER_LIMITED_SUCCESS"',
    "peers disable pcrf2.example.net": "is disabled",
    "peers drain pcrf2.example.net": "is draining",
    "peers enable pcrf2.example.net": "is enabled",
    "reload --now --rate 500": r"Regrouped 1\d\d of \d+ sessions; the servers have confirmed 1\d\d",
    "sessions --group apn-internet --limit 20": r"(.*00101\d+ .*apn-internet.*\n){20}",
    "sessions --imsi 001010000000042": "in proxy.example.net;apn-internet",
    "trace --group apn-internet --result SUCCESS --count 4": r"DIAMETER_SUCCESS \(2001\)",
    "trace --imsi 001010000000042 --count 4": "UPDATE_REQUEST",
    "trace --peer pcrf.example.net --count 4 --write pcrf.pcap": "4 messages traced",
}
# The pages tell the reader to repeat these until they show what is awaited.
REPEATED = "dgproxy peers\n", "dgproxy peers disable pcrf2.example.net --dry-run\n"


def blocks(page):
    text = (DOCS / page).read_text()
    found = re.findall(r"```sh\n([^`]*)```(?:\n\n```text\n([^`]*)```)?", text)
    assert len(found) == text.count("```sh") > 0
    return found


def stable(text):
    lines = (" ".join(line.split()) for line in text.splitlines())
    return [re.sub("|".join(VARYING), "#", line) + " " for line in lines if line not in ("", "...")]


def missing(shown, printed):
    lines = stable(printed)
    return [want for want in stable(shown) if not any(line.startswith(want) for line in lines)]


@contextlib.contextmanager
def shell(script, folder, output):
    """Bash, with this Python's dgproxy. Nothing that it starts outlives the block."""
    prelude = f'dgproxy() {{ {shlex.quote(sys.executable)} -m proxy "$@"; }}\n'
    env = {k: v for k, v in os.environ.items() if k not in ("DGPROXY_CONFIG", "COLUMNS")}
    streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
    command = ["bash", "-ec", prelude + script]
    with subprocess.Popen(
        command, cwd=folder, env=env, text=True, start_new_session=True, **streams
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def follow(script, shown, folder):
    deadline = time.monotonic() + PATIENCE
    while True:
        with shell(script, folder, subprocess.PIPE) as process:
            printed = process.communicate(timeout=PATIENCE)[0]
        report = f"{script}\n{printed}"
        assert process.returncode == int(shown.startswith("error:")), report
        if not (missing(shown, printed) and script in REPEATED and time.monotonic() < deadline):
            break
    assert not missing(shown, printed), report
    assert "warning:" not in printed, report
    if not shown:
        for command in re.findall(r"(?m)^dgproxy (.*)", script):
            assert re.search(UNSHOWN[command], printed), report


def test_a_reader_can_follow_the_manual_on_the_demo(tmp_path):
    (start, greeting), *steps = [block for page in PAGES for block in blocks(page)]
    said, lab = tmp_path / "demo.txt", tmp_path / "lab"
    with said.open("w") as output, shell(start, tmp_path, output) as demo:
        until(lambda: demo.poll() is not None or "/metrics" in said.read_text(), "the demo")
        assert not missing(greeting, said.read_text()), said.read_text()
        for script, shown in steps:
            follow(script, shown, tmp_path if script.startswith("cd lab\n") else lab)
        assert demo.poll() is None, said.read_text()
        assert "Traceback" not in (lab / "dgproxy.log").read_text()
