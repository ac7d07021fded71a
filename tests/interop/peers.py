"""What the tests against other stacks share: freeDiameter, scripted peers and a group command."""

import contextlib
import re
import socket
import subprocess

from proxy.wire import codes as c
from tests.support.freediameter import PROGRAM, Relay, is_listening
from tests.support.messages import JOIN, LEAVE, REALM, avp, command_for, rule
from tests.support.process import PATIENCE, Socket, free_port, until
from tests.support.rig import INTERNET, PCRF, PGW

RELAY = "relay.example.net"


@contextlib.contextmanager
def freediameter(folder, settings, scripted, identity=RELAY, patience=PATIENCE):
    """freeDiameter with these settings, less its ports. Peers in `scripted` may dial it on TCP."""
    port, tls_port = free_port(), free_port()
    (folder / "allowed.conf").write_text("".join(f"ALLOW_IPSEC {name}\n" for name in scripted))
    (folder / "freediameter.conf").write_text(
        f"Port = {port};\nSecPort = {tls_port};\nNo_IPv6;\nTcTimer = 1;\n{settings}\n"
        'LoadExtension = "acl_wl.fdx" : "allowed.conf";\n'
    )
    log = folder / "freediameter.log"
    with log.open("wb") as output:
        command = [PROGRAM, "--conf", folder / "freediameter.conf"]
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)

    def listens():
        assert process.poll() is None, "freeDiameter has stopped"
        return is_listening(port) and is_listening(tls_port)

    try:
        until(listens, "freeDiameter to listen", patience)
        yield Relay(process, identity, port, tls_port, log)
    except Exception:
        print(log.read_text(errors="replace")[-6000:])
        raise
    finally:
        process.kill()
        process.wait()


def relay_settings(*more):
    """With the files that `dgproxy certs` writes."""
    return "\n".join(
        [
            f'Identity = "{RELAY}"; Realm = "{REALM}";',
            f'TLS_Cred = "certs/{RELAY}.pem", "certs/{RELAY}.key"; TLS_CA = "certs/ca.pem";',
            *more,
        ]
    )


def times_opened(relay, identity):
    return len(re.findall(rf"-> 'STATE_OPEN'\s+'{re.escape(identity)}'", relay.log.read_text()))


def greet(peer, **capabilities):
    cea = peer.ask(peer.common(c.CAPABILITIES_EXCHANGE, *peer.capabilities(**capabilities)))
    assert cea.result == c.SUCCESS, cea.error
    return peer


def join(relay, identity, realm=REALM):
    peer = greet(Socket(identity, socket.create_connection(("127.0.0.1", relay.port)), realm))
    until(lambda: relay.is_open(identity), f"freeDiameter to open {identity}")
    return peer


def open_sessions(pgw, pcrf, count):
    sessions = [f"{pgw.identity};{n}" for n in range(count)]
    apn = avp(c.CALLED_STATION_ID, "internet")
    pgw.send(*[pgw.ccr(s, c.INITIAL_REQUEST, 0, apn, realm=pcrf.realm) for s in sessions])
    pcrf.send(*[pcrf.accept(request) for request in pcrf.many(count)])
    assert [(a.result, a.group_avps) for a in pgw.many(count)] == [(c.SUCCESS, [])] * count
    return sessions


def partly_failing_command(pgw, pcrf, sessions, *avps, group=INTERNET):
    """One group RAR reaches each session once. Two refuse it, and the one answer names them."""
    avps, failing = (rule("slow"), *avps), set(sessions[1:3])
    where = {"host": pgw.identity, "realm": pgw.realm}
    pcrf.send(pcrf.rar(sessions[0], *avps, *command_for(group), **where))
    results, copies = dict.fromkeys(failing, c.UNABLE_TO_COMPLY), []
    for _ in sessions:  # the window opens only as answers come
        copies.append(pgw.one())
        pgw.send(pgw.answer(copies[-1], results.get(copies[-1].session, c.SUCCESS)))
    assert sorted(copy.session for copy in copies) == sorted(sessions)
    assert all(a in copy.avps and not copy.group_avps for copy in copies for a in avps)
    answer = pcrf.one()
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, failing)
    assert answer.infos == {group: JOIN}
    removals = pcrf.many(2)  # RFC 9390 §4.4.3
    assert {m.session: m.infos[group] for m in removals} == dict.fromkeys(failing, LEAVE)
    pcrf.send(*map(pcrf.accept, removals))
    assert pgw.poll() == pcrf.poll() == []


def tables(relayed, link):
    """The proxy's peers, when freeDiameter is its "client" or "server" with the keys in `link`."""
    direct = {
        "client": f'[[server]]\nidentity = "{PCRF}"\nrealm = "{REALM}"',
        "server": f'[[client]]\nidentity = "{PGW}"',
    }
    text = f'{direct[relayed]}\n[[{relayed}]]\nidentity = "{RELAY}"\nagent = true\n{link}\n'
    return text.replace("[[server]]\n", '[[server]]\napplications = "gx"\n')


def ends(relayed, proxy, relay):
    """The PCEF and the PCRF, one of them behind freeDiameter."""
    if relayed == "client":
        return join(relay, PGW), proxy.connect(PCRF)
    return proxy.connect(PGW), join(relay, PCRF)
