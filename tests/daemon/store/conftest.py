import pytest

from proxy.daemon.store.redis import store
from proxy.daemon.store.redis.channel import Channel
from tests.support.process import PATIENCE


class PatientChannel(Channel):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.timeout = PATIENCE


@pytest.fixture(autouse=True)
def patient_calls(monkeypatch):
    """A call to Redis has half a lease. These tests need short leases, but not short calls."""
    monkeypatch.setattr(store, "Channel", PatientChannel)
