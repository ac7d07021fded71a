"""Erlang/OTP peers with the strict dictionaries of otp/, driven like the scripted ones."""

import json
import re
import subprocess
import threading
from pathlib import Path

from proxy.wire import codes as c
from tests.support import needs
from tests.support.messages import Host, Msg
from tests.support.process import until

SOURCES = Path(__file__).with_name("otp")
APPLICATIONS = 3
COMPILE = """
Check = fun(ok) -> ok; ({ok, _}) -> ok; (Error) -> io:format("~p~n", [Error]), halt(1) end,
[begin Check(diameter_make:codec(N ++ ".dia", [])), Check(compile:file(N, [report])) end
 || N <- ["avps", "gx", "gy", "nasreq"]],
Check(compile:file("strict", [report])), halt().
"""


def erl(*arguments):
    return [needs.program("erl", "erlang-diameter"), "+S", "1", "+sbwt", "none", *arguments]


def build(folder, knows_groups):
    """For a peer that does not know RFC 9390, the formats lose their group AVPs."""
    needs.program("diameterc", "erlang-diameter")
    for source in SOURCES.iterdir():
        text = source.read_text()
        if not knows_groups:
            text = re.sub(r".*\[ Session-Group-Capability-Vector \].*\n", "", text)
        (folder / source.name).write_text(text)
    subprocess.run(erl("-noinput", "-eval", COMPILE), cwd=folder, check=True, timeout=120)
    return folder


class Strict(Host):
    """`role` is "listen" or "connect". `verdicts` has each message received, with its errors."""

    def __init__(self, code, identity, role, port, watchdog_ms=30_000):
        super().__init__(identity)
        self.verdicts, self._inbox, self._said = [], [], []
        arguments = identity, role, str(port), str(watchdog_ms)
        self._process = subprocess.Popen(
            erl("-noshell", "-run", "strict", "main", *arguments),
            cwd=code,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self._process.kill()
        self._process.wait()
        self._reader.join()
        print(self.identity, "said", self._said, "and rejected", self.rejected())

    def wait_open(self):
        until(lambda: self._said.count("up") >= APPLICATIONS, f"{self.identity} to open")

    def tell(self, line):
        print(line, file=self._process.stdin, flush=True)

    def send(self, *messages):
        for message in messages:
            self.tell(f"send {bytes(message).hex()}")

    def one(self):
        until(lambda: self._inbox, f"a message at {self.identity}")
        return self._inbox.pop(0)

    def many(self, count):
        return [self.one() for _ in range(count)]

    def ask(self, request):
        self.send(request)
        return self.one()

    def got(self, command, is_request):
        found = [m for m, _ in self.verdicts if (m.command, m.is_request) == (command, is_request)]
        return found[0] if found else None

    def rejected(self):
        """OTP does not check that Session-Id comes first (RFC 6733 §8.8)."""
        return [
            (message, errors)
            for message, errors in self.verdicts
            if errors or (message.session and message.avps[0].key != c.SESSION_ID)
        ]

    def _read(self):
        for line in self._process.stdout:
            match line.split():
                case ["verdict", data, errors]:
                    self.verdicts.append((Msg.decode(bytes.fromhex(data)), json.loads(errors)))
                case ["message", data]:
                    self._inbox.append(Msg.decode(bytes.fromhex(data)))
                case _:
                    self._said.append(line.strip())
