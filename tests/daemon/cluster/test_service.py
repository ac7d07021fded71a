"""Starting and stopping."""

import contextlib
import os
import re
import resource
import signal
import socket
from pathlib import Path

from proxy.daemon.control.client import ControlError
from proxy.daemon.net import certificates
from proxy.daemon.store.redis import keys
from proxy.wire import codes as c
from tests.support import redis
from tests.support.messages import usage
from tests.support.process import PATIENCE, PEERS, Proxy, free_port, until
from tests.support.rig import PCRF, PGW, PROXY


def refusal(proxy):
    result = proxy.cli("run")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    return result.stderr


def test_the_service_manager_is_told_and_the_file_limit_raised(tmp_path):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(PATIENCE)
        proxy = Proxy(tmp_path).start(
            env=os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard)),
        )
        with contextlib.ExitStack() as stack:
            stack.push(proxy)
            assert manager.recv(100).startswith(b"READY=1")
            assert resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE)[0] > 256
            assert proxy.stop() == 0
            assert manager.recv(100) == b"STOPPING=1"


def test_a_sighup_during_start_up_becomes_a_reload(tmp_path):
    proxy = Proxy(tmp_path)
    text = proxy.config.read_text()
    policy = tmp_path / "policy.toml"
    policy.unlink()
    os.mkfifo(policy)  # holds the proxy in the middle of reading its files
    with contextlib.ExitStack() as stack:
        stack.push(proxy.start(wait=False))
        with policy.open("w"):
            proxy.config.write_text(text.replace('policy = "policy.toml"', ""))
            proxy.process.send_signal(signal.SIGHUP)
        until(lambda: "reload" in proxy.log.read_text() or proxy.process.poll(), "the reload")
        assert proxy.stop() == 0


def test_run_refuses_the_certificate_of_another_identity(tmp_path):
    ca = certificates.authority()
    ca.save(tmp_path / "ca.pem", tmp_path / "ca.key")
    certificates.issue(ca, "other").save(tmp_path / "own.pem", tmp_path / "own.key")
    tls = '[tls]\ncertificate = "own.pem"\nkey = "own.key"\nca = "ca.pem"\n'
    assert "names other, not the identity" in refusal(Proxy(tmp_path, PEERS + tls))


def test_a_wrong_password_ends_the_start_and_is_not_shown(tmp_path):
    with redis.Server(tmp_path / "redis", "requirepass right") as server:
        url = server.url.replace("//", "//:hunter2@")
        said = refusal(Proxy(tmp_path, top=f'state = "{url}"'))
    assert "password is wrong" in said and "hunter2" not in said


def test_an_instance_waits_for_redis_and_shows_no_password(tmp_path):
    url = f"redis://:hunter2@127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        proxy = stack.push(Proxy(tmp_path, top=f'state = "{url}"').start(wait=False))
        until(lambda: "standby" in proxy.log.read_text(), "the standby")
        status, reason = proxy.get("/readyz")
        assert status == 503 and "Connection refused" in reason
        shown = [reason, proxy.get("/metrics")[1], str(proxy.status())]
        proxy.write(top=f'state = "{url}/1"')
        with contextlib.suppress(ControlError):
            shown.append(str(proxy.call("reload")))
        assert proxy.stop() == 0
    assert "hunter2" not in "".join(shown) + proxy.log.read_text()


def test_what_a_standby_has_reloaded_is_what_it_serves(tmp_path):
    with redis.Server(tmp_path / "redis") as server, contextlib.ExitStack() as stack:
        top = f'state = "{server.url}"\n[redis]\nlease = 10'
        server.vacate(PROXY)
        active = stack.enter_context(Proxy(tmp_path / "a", top=top))
        standby = stack.push(Proxy(tmp_path / "b", top=top).start(wait=False))
        until(lambda: "standby" in standby.log.read_text(), "the standby")
        standby.write(PEERS + '[[client]]\nidentity = "new.example.net"\n', top)
        standby.call("reload")
        assert active.stop() == 0
        until(lambda: "sessions" in standby.status(), "the handover")
        standby.connect("new.example.net").close()
        assert Path(standby.folder, "state").is_dir()  # for the usage log


def test_a_standby_shows_that_it_has_lost_redis(tmp_path):
    with redis.Server(tmp_path / "redis") as server, redis.Wire(server) as wire:
        (tmp_path / "a").mkdir(), (tmp_path / "b").mkdir()
        with contextlib.ExitStack() as stack:
            stack.push(Proxy(tmp_path / "a", top=f'state = "{server.url}"').start())
            proxy = stack.push(Proxy(tmp_path / "b", top=f'state = "{wire.url}"').start(wait=False))
            until(lambda: "holds the lease" in proxy.log.read_text(), "the standby")
            for failing in 0, 1, 0:
                wire.passes_commands = not failing
                line = f"dgproxy_store_failing {failing}.0"
                until(lambda line=line: line in proxy.get("/metrics")[1], line)


def test_after_a_takeover_it_waits_for_a_port_that_is_in_use(tmp_path):
    with redis.Server(tmp_path / "redis") as server, contextlib.ExitStack() as stack:
        server.vacate(PROXY)
        server.call("HSET", keys.of(PROXY).meta, "holder", "a frozen instance")
        proxy = Proxy(tmp_path, top=f'state = "{server.url}"')
        with socket.create_server(("127.0.0.1", proxy.port)):
            stack.push(proxy.start(wait=False))
            until(lambda: "already in use" in proxy.log.read_text(), "the reason")
        until(lambda: "started" in proxy.log.read_text(), "the start")
        socket.create_connection(("127.0.0.1", proxy.port)).close()


def test_an_instance_of_a_cluster_starts_on_a_full_redis_and_is_not_ready(tmp_path):
    with redis.Server(tmp_path / "redis") as server, contextlib.ExitStack() as stack:
        server.vacate(PROXY)
        server.call("CONFIG", "SET", "maxmemory", 1)
        top = f'state = "{server.url}"\ncluster = "all.test"'
        proxy = stack.push(Proxy(tmp_path, top=top).start())
        for most in 1, 0:
            server.call("CONFIG", "SET", "maxmemory", most)
            until(lambda most=most: ("is full" in proxy.get("/readyz")[1]) == most, "/readyz")


def test_the_documented_acl_rights_are_enough(tmp_path):
    root = Path(__file__).parents[3]
    rights = re.search(r"~dgproxy:\*[^`]+", (root / "docs/cluster.md").read_text())[0].split()
    source = "".join(path.read_text() for path in root.glob("proxy/daemon/store/redis/*.py"))
    used = set(re.findall(r"""(?:redis\.p?call\('|(?:call|send|request)\(b")([A-Z]+)""", source))
    with redis.Server(tmp_path / "redis") as server, contextlib.ExitStack() as stack:
        server.vacate(PROXY)
        server.call("ACL", "SETUSER", "proxy", "on", ">secret", *rights)
        for command in used:
            kinds = [kind.decode() for kind in server.call("COMMAND", "INFO", command)[0][6]]
            assert {f"+{name}" for name in [command.lower(), *kinds]} & set(rights), command
        url = server.url.replace("//", "//proxy:secret@")
        proxy = stack.push(Proxy(tmp_path, top=f'state = "{url}"\ncluster = "all.test"').start())
        assert proxy.stop() == 0
        assert len(used) > 20 and server.call("ACL", "LOG") == []


def test_a_stop_that_cannot_save_fails_and_prints_the_usage_that_it_holds(tmp_path):
    (tmp_path / "logs").mkdir()
    with redis.Server(tmp_path / "redis") as server, contextlib.ExitStack() as stack:
        server.vacate(PROXY)
        top = f'state = "{server.url}"\nusage_log = "logs/usage"'
        proxy = stack.enter_context(Proxy(tmp_path, PEERS + '[timeouts]\ndrain = "200ms"', top))
        pcrf, pgw = proxy.connect(PCRF), proxy.connect(PGW)
        stack.callback(pcrf.close), stack.callback(pgw.close)
        server.kill()
        (tmp_path / "logs").rmdir()
        report = pgw.send(pgw.ccr("s", c.UPDATE_REQUEST, 1, usage(5)))
        pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY))
        pgw.one()
        assert proxy.stop() == 1
    said = proxy.log.read_text()
    assert "error: the last changes were not stored" in said and bytes(report).hex() in said
