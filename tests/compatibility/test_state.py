"""State that a release has stored opens whole, and its sessions carry on."""

import json
import shutil

import pytest

from tests.compatibility import state
from tests.compatibility.deployment import Deployment
from tests.compatibility.releases import CURRENT, FIXTURES, RECORDED
from tests.support import redis
from tests.support.disk import files
from tests.support.rig import PROXY


@pytest.fixture
def server(tmp_path):
    with redis.Server(tmp_path / "redis") as server:
        yield server


@pytest.fixture(params=RECORDED)
def recorded(request):
    return FIXTURES / request.param


def shown(recorded):
    return json.loads((recorded / "shown.json").read_text())


def check(folder, before, export=None, with_group_answer=True, **settings):
    site = Deployment(CURRENT, folder, **settings)
    if export:
        site.run("state", "import", export)
    with site:
        state.check(site, before, with_group_answer)


def test_the_folder_of_a_release_that_was_killed_and_its_exports_open(release, tmp_path):
    with Deployment(release, tmp_path / "proxy") as old:
        before = state.write(old)
        old.run("state", "export", tmp_path / "running.dgstate")
        old.kill()
    shutil.copytree(old.folder / "state", tmp_path / "upgraded" / "state")  # with its journal
    old.run("state", "export", tmp_path / "stopped.dgstate")
    check(tmp_path / "upgraded", before)
    check(tmp_path / "stopped", before, tmp_path / "stopped.dgstate")
    # 1.0.0 leaves stored group answers out of the export of a running proxy.
    check(tmp_path / "running", before, tmp_path / "running.dgstate", with_group_answer=False)


def test_the_export_of_a_running_proxy_is_whole(tmp_path):
    with Deployment(CURRENT, tmp_path / "proxy") as site:
        before = state.write(site)
        site.run("state", "export", tmp_path / "export")
    check(tmp_path / "imported", before, tmp_path / "export")


def test_a_release_refuses_a_newer_folder_and_takes_its_export(release, tmp_path):
    with Deployment(CURRENT, tmp_path / "proxy") as site:
        sessions = len(state.write(site)["sessions"])
        assert site.stop() == 0
    site.run("state", "export", tmp_path / "export")
    before = files(site.folder / "state")
    status, _, errors = release.python("-m", "proxy", "run", "--config", site.config)
    assert status == 1 and "from a newer dgproxy" in errors
    assert files(site.folder / "state") == before

    shutil.move(site.folder / "state", tmp_path / "newer")
    old = Deployment(release, site.folder)
    old.run("state", "import", tmp_path / "export")
    with old:
        assert len(old.json("sessions")) == sessions


def test_what_a_release_has_left_in_redis_opens(release, server, tmp_path):
    top = f'state = "{server.url}"'
    server.vacate(PROXY)
    with Deployment(release, tmp_path / "old", top=top) as old:
        before = state.write(old)
        assert old.stop() == 0
    check(tmp_path / "new", before, top=top)


def test_a_recorded_folder_opens(recorded, tmp_path):
    shutil.copytree(recorded / "state", tmp_path / "state")
    check(tmp_path, shown(recorded))


def test_recorded_redis_keys_open(recorded, server, tmp_path):
    state.load_redis(server, recorded / "redis.json")
    check(tmp_path / "proxy", shown(recorded), top=f'state = "{server.url}"')


def test_a_recorded_export_opens(recorded, tmp_path):
    check(tmp_path, shown(recorded), recorded / "export.dgstate")
