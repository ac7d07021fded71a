"""`dgproxy state export` and `import`."""

import os
import stat
import tracemalloc
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

from proxy.cli.main import main
from proxy.config import reader
from proxy.core.sessions.bits import UNREAD
from proxy.daemon.store import archive
from proxy.daemon.store.base import StoreError
from tests.chaos.harness import Chaos
from tests.chaos.networks import Processes, make_proxy
from tests.support import redis
from tests.support.rig import PROXY
from tests.support.stores import COHORT, batch, contents, record


def state(proxy, *arguments):
    result = CliRunner().invoke(main, ["state", *map(str, arguments), "-c", str(proxy.config)])
    assert result.exception is None or isinstance(result.exception, SystemExit)
    return result


def stored(proxy):
    return trio.run(contents, reader.load(proxy.config)[0])


def lasting(sessions):
    """A sign of life changes `seen` and UNREAD in memory, with no write."""
    return {(*r[:2], r[2] | UNREAD, *r[3:6], *r[7:]) for r in sessions.values()}


def export(path, *batches, identity=PROXY, **options):
    with archive.writing(path, identity, **options) as write:
        for one in batches:
            write(archive.encode(one))
    return path


@pytest.fixture
def filled(tmp_path):
    proxy = make_proxy(tmp_path / "proxy")
    file = export(tmp_path / "first", batch([record(1)], entries=COHORT))
    assert state(proxy, "import", file).output == f"imported 1 session from {file}\n"
    return proxy


def test_sessions_move_from_a_running_proxy_to_redis_and_back(tmp_path):
    file = tmp_path / "backup"
    with redis.Server(tmp_path / "redis") as server:
        first, last = make_proxy(tmp_path / "first"), make_proxy(tmp_path / "last")
        top = f'state = "{server.url}"\n[redis]\nlease = "10m"'
        on_redis = make_proxy(tmp_path / "on-redis", top)
        server.vacate(PROXY)
        with Processes([first]) as network:
            chaos = Chaos(network, 1)
            chaos.round()
            count = len(network.sessions())
            assert count and f"exported {count} sessions" in state(first, "export", file).output
            assert "is using" in state(first, "import", file, "--replace").stderr
            first.kill()  # before the links close, which would put recent sessions in doubt
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
        assert state(on_redis, "import", file).exit_code == 0

        (sessions, entries), (moved, moved_entries) = stored(first), stored(on_redis)
        assert lasting(moved) == lasting(sessions)
        assert moved_entries == {key: entries[key] for key in moved_entries}
        assert all(key.startswith(b"cohort:") for key in entries.keys() - moved_entries.keys())

        for proxy in on_redis, last:
            for node in chaos.nodes:
                node.link_down()
            with Processes([proxy]) as chaos.network:
                chaos.rest()
            if proxy is on_redis:
                assert state(on_redis, "export", file).exit_code == 0
                assert state(last, "import", file).exit_code == 0


def test_an_export_under_load_can_be_imported(tmp_path):
    source, target = make_proxy(tmp_path / "source"), make_proxy(tmp_path / "target")
    with Processes([source]) as network:
        chaos = Chaos(network, 1)
        chaos.export = lambda: state(source, "export", tmp_path / "backup")
        chaos.round("export")
    assert state(target, "import", tmp_path / "backup").exit_code == 0
    with target:
        assert target.status()["sessions"] > 0


def test_a_store_with_sessions_is_replaced_only_when_asked(filled, tmp_path):
    file = export(tmp_path / "second", batch([record(2)], entries=COHORT))
    refused = state(filled, "import", file)
    assert refused.exit_code == 1 and "--replace" in refused.stderr
    assert stored(filled)[0].keys() == {b"s1"}
    assert state(filled, "import", file, "--replace").exit_code == 0
    assert stored(filled)[0].keys() == {b"s2"}


def test_a_damaged_store_can_be_replaced(filled, tmp_path):
    (filled.folder / "state/sessions.db").write_bytes(b"junk" * 2000)
    assert "damaged" in state(filled, "export", tmp_path / "first").stderr
    assert state(filled, "import", tmp_path / "first", "--replace").exit_code == 0
    assert stored(filled)[0].keys() == {b"s1"}


def test_no_file_that_is_cut_short_or_changed_is_accepted(tmp_path):
    file = export(tmp_path / "file", batch([record(2)], entries=COHORT), batch([record(3)]))
    data = file.read_bytes()
    assert archive.Archive(file).sessions == 2
    for at in range(len(data)):
        for bad in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            file.write_bytes(bad)
            with pytest.raises(StoreError):
                archive.Archive(file)


def test_a_bad_file_changes_nothing(filled, tmp_path):
    cut = tmp_path / "cut"
    cut.write_bytes((tmp_path / "first").read_bytes()[:-40])
    files = {
        "fails its checksum": cut,
        "No such file": tmp_path / "missing",
        "is not a file from": filled.config,
        "newer dgproxy": export(tmp_path / "newer", version=2),
        "state of 'other'": export(tmp_path / "other", identity="other"),
        "cohort is missing": export(tmp_path / "orphan", batch([record(2)])),
    }
    before = stored(filled)
    for complaint, file in files.items():
        result = state(filled, "import", file, "--replace")
        assert result.exit_code == 1 and complaint in result.stderr
    assert stored(filled) == before


def test_a_failed_export_overwrites_nothing(filled, tmp_path):
    before = {path: path.read_bytes() for path in (tmp_path / "first", filled.config)}
    assert "is not an export" in state(filled, "export", filled.config).stderr
    assert "cannot write" in state(filled, "export", tmp_path / "no/folder").stderr
    assert "no state" in state(make_proxy(tmp_path / "new"), "export", tmp_path / "first").stderr
    assert before == {path: path.read_bytes() for path in before}
    assert not list(tmp_path.glob(".*"))


def test_a_large_damaged_file_is_refused_without_being_held_in_memory(tmp_path):
    path = export(tmp_path / "large.dgstate")
    os.truncate(path, 64 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(StoreError, match="fails its checksum"):
            archive.Archive(path)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_an_export_can_come_through_a_pipe(tmp_path):
    reading, writing = os.pipe()
    with open(reading, "rb"), open(writing, "wb", buffering=0) as pipe:
        pipe.write(export(tmp_path / "empty.dgstate").read_bytes())
        pipe.close()
        assert archive.Archive(Path(f"/dev/fd/{reading}")).identity == PROXY
