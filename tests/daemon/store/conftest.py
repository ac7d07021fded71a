import pytest

from proxy.daemon.store.redis import store
from proxy.daemon.store.redis.channel import Channel
from tests.support import redis
from tests.support.process import PATIENCE


class PatientChannel(Channel):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.timeout = PATIENCE


@pytest.fixture(autouse=True)
def patient_calls(monkeypatch):
    """A call to Redis has half a lease. These tests need short leases, but not short calls."""
    monkeypatch.setattr(store, "Channel", PatientChannel)


@pytest.fixture
def server(tmp_path):
    """As an instance leaves it that has stopped, so that the next need not wait."""
    with redis.Server(tmp_path / "redis") as server:
        server.vacate("proxy.example.net")
        yield server
