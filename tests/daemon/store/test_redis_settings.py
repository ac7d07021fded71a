import importlib.util

import pytest

from proxy.config import reader, redis_url
from proxy.config.errors import ConfigError
from proxy.daemon.store import opening


def load(folder, text):
    (folder / "dgproxy.toml").write_text(f'identity = "p"\nrealm = "r"\n{text}')
    return reader.load(folder / "dgproxy.toml")[0]


@pytest.mark.parametrize(
    ("url", "shown", "password"),
    [
        ("redis://host", "redis://host:6379", ""),
        ("rediss://u:a%2Fb@c@[::1]:7/2", "rediss://[::1]:7/2", "a/b@c"),
        ("redis+sentinel://:pw@a,b:1/main/4", "redis+sentinel://a:26379,b:1/main/4", "pw"),
        ("redis+cluster://a,b/", "redis+cluster://a:6379,b:6379", ""),
    ],
)
def test_a_url_is_shown_without_its_login(url, shown, password):
    parsed = redis_url.parse(url)
    assert (str(parsed), parsed.password) == (shown, password)
    assert "password" not in repr(parsed)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('state = "redis+sentinel://:secret@a"', "primary's name"),
        ('state = "redis+cluster://:secret@a/1"', "only database 0"),
        ('state = "redis://:secret@a/zero"', "database number"),
        ('state = "redis://a?password=secret"', "takes no options"),
        ('state = "redis://user:1/secret@a"', "percent-encode"),
        ('state = "redis://a"\n[redis]\nca = "ca.pem"', 'begins with "rediss"'),
        ('state = "rediss://a"\n[redis]\ncertificate = "c"', "needs key"),
        ('state = "rediss://a"\n[redis]\nkey = "k"', "needs certificate"),
        ('state = "redis://:secret@a"\n[redis]\npassword_file = "p"', "keep one"),
        ('state = "redis://a"\n[redis]\nlease = "100ms"', "at least 0.5"),
    ],
)
def test_mistakes_are_named(tmp_path, text, complaint):
    with pytest.raises(ConfigError, match=complaint) as refusal:
        load(tmp_path, text)
    assert "secret" not in str(refusal.value)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    config = load(tmp_path, 'state = "redis://127.0.0.1"')
    assert opening.problems(config) == []
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "pip install 'coredis" in opening.problems(config)[0]
