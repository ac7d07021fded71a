import codecs
from ipaddress import ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.config import checks, reader
from proxy.config.convert import fields
from proxy.config.errors import ConfigError
from proxy.config.schema import Address, Config, Server
from proxy.wire import codes

HEAD = 'identity = "proxy.example.net"\nrealm = "example.net"\n'
WHOLE = f"""{HEAD}policy = "policy.toml"  # Zürich
metrics = "[::1]:9464"
[timeouts]
request = "500ms"
idle = 0
[limits]
message_size = "64KiB"
sessions = 2000
[[listen]]
address = "127.0.0.1:3868"
[[client]]
identity = "*.pgw.example.net"
networks = ["192.0.2.0/24", "2001:db8::1"]
agent = true
[[server]]
identity = "pcrf1.example.net"
connect = "localhost:3869"
applications = ["gx", 4]
groups = "aware"
"""
POLICY = '# Zürich\n[[group]]\nname = "zürich"\nmatch = { RAT-Type = 1004 }\n'
SERVER = '[[server]]\nidentity = "s"\n'
REDIS = 'state = "redis://localhost"\n'
LISTEN = '[[listen]]\naddress = "127.0.0.1:3868"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, policy=POLICY):
        for name, data in (("dgproxy.toml", text), ("policy.toml", policy)):
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return reader.load(tmp_path / "dgproxy.toml")

    return load


@pytest.fixture
def problems(load, tmp_path):
    def problems(*files):
        with pytest.raises(ConfigError) as caught:
            load(*files)
        return [problem.replace(f"{tmp_path}/", "") for problem in caught.value.problems]

    return problems


def test_values_and_paths(load, tmp_path):
    config, policy = load(WHOLE)
    assert (config.timeouts.request, config.timeouts.idle, config.timeouts.watchdog) == (0.5, 0, 30)
    assert config.limits.message_size == 65536
    assert config.metrics == Address("::1", 9464)
    assert config.client[0].networks == (ip_network("192.0.2.0/24"), ip_network("2001:db8::1/128"))
    assert config.server[0].applications == (codes.GX, codes.GY)
    assert config.server[0].realm is None
    assert (config.state, config.control) == (str(tmp_path / "state"), tmp_path / "control.sock")
    assert [rule.name for rule in policy.rules] == ["zürich"]


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "cp1252 comment": lambda text: text.encode().replace("Zü".encode(), b"Z\xfc"),
    "decomposed accent": lambda text: text.replace("ü", "u\u0308"),
    "quoted numbers": lambda text: text.replace("2000", '"2000"').replace("1004", '" 1004"'),
    "quoted boolean": lambda text: text.replace("true", '"True"'),
    "other case": lambda text: text.replace("aware", "Aware").replace("RAT-Type", "rat-type"),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(load, save):
    config, policy = load(WHOLE)
    saved_config, saved_policy = load(save(WHOLE), save(POLICY))
    assert (saved_config, saved_policy.digest) == (config, policy.digest)


def test_all_problems_of_both_files_at_once(problems):
    text = WHOLE.replace("request", "reqest").replace('"aware"', '"awar"')
    text = text.replace("127.0.0.1", "0.0.0.0")
    assert problems(text, POLICY.replace("RAT-Type", "RAT-Typ")) == [
        'dgproxy.toml:6: timeouts.reqest: unknown key; did you mean "request"?',
        "dgproxy.toml:12: listen.address: 0.0.0.0 is not loopback, and the link is not "
        "encrypted; set tls = true, or allow_plaintext = true",
        'dgproxy.toml:21: server.groups: unknown value "awar"; did you mean "aware"?',
        'policy.toml:4: group.match.RAT-Typ: unknown AVP "RAT-Typ"; did you mean "RAT-Type"?',
    ]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[timeouts]\nrequest = "5 weeks"', 4, "expected a duration"),
        ('[timeouts]\nrequest = "1,5s"', 4, "expected a duration"),
        ("[timeouts]\nrequest = 0", 4, "must be more than 0"),
        ("[timeouts]\nrequest = nan", 4, "expected a duration"),
        ("[timeouts]\nrequest = true", 4, "expected a duration"),
        ('[limits]\nsessions = "1.000"', 4, "expected a whole number"),
        ("[limits]\nmessage_size = 100", 4, "must be at least 1024"),
        ('[log]\nstate = "x"', 4, "belongs above the first [table]"),
        ("metrics = 9464", 3, 'expected "host:port"'),
        ('metrics = "::1:9464"', 3, "[IPv6 address]:port"),
        ('metrics = "127.0.0.256:1"', 3, "not an IP address"),
        ('metrics = "a:65536"', 3, "above 65535"),
        ('listen = "127.0.0.1:3868"', 3, "begun by [[listen]]"),
        ('fsync = "perhaps"', 3, "expected true or false"),
        (SERVER + '[[server]]\nrealm = "r"', 5, "server.identity: is missing"),
        (SERVER + '[[client]]\nidentity = "S"', 4, "is also in the table on line 5"),
        (SERVER + 'networks = ["10.0.0.1/8"]', 5, 'did you mean "10.0.0.0/8"?'),
        (SERVER + 'applications = ["gz"]', 5, "unknown application"),
        (SERVER + 'connect = "pcrf.example.net:3868"', 5, "is not loopback"),
        (SERVER + 'connect = "127.0.0.1:0"', 5, "port 0"),
        (SERVER + "tls = true", 5, "needs a [tls] table"),
        (SERVER + 'tls = true\n[tls]\nkey = "k"\nca = "c"', 6, "tls.certificate: is missing"),
        (SERVER + 'transport = "sctp"\ntls = true', 6, "TLS over SCTP"),
        (SERVER + 'extra_addresses = ["127.0.0.2"]', 5, 'needs transport = "sctp"'),
        (SERVER + 'host_ip_addresses = ["nat"]', 5, '"nat" is not an IP address'),
        (SERVER + 'local_addresses = ["::1", "::2"]', 5, "TCP dials from one address"),
        ('[[server]]\nidentity = "*"\nconnect = "[::1]:1"', 4, "needs one name"),
        ('[[client]]\nidentity = "a b"', 4, "not a Diameter identity"),
        ('[[client]]\nidentity = "PROXY.example.net"', 4, "the proxy's own identity"),
        ('cluster = "proxies"', 3, "needs a state such as"),
        (REDIS + 'cluster = "a;b"', 4, "not a Diameter identity"),
        (REDIS + 'cluster = "*.example.net"', 4, "not a pattern"),
        (REDIS + 'cluster = ""', 4, "empty"),
        (REDIS + 'cluster = "Proxy.example.net"', 4, "must differ from identity"),
        (REDIS + 'cluster = "S"\n' + SERVER, 6, "is the cluster's name"),
        (LISTEN + LISTEN, 6, "taken by the listener on line 3"),
        ('metrics = "0.0.0.0:3868"\n' + LISTEN, 5, "taken by metrics"),
        (LISTEN + 'transport = "sctp"\nextra_addresses = "192.0.2.1"', 4, "192.0.2.1 is not loop"),
        ('[[application]]\nid = 4\n[[application]]\nid = "gy"', 6, "is also in the table"),
        ('realm = "again"', 3, "given twice"),
        ("state = \u201cstate\u201d", 3, "curly quotes"),
        ('state =\u00a0"state"', 3, "no-break"),
        ('state = "C:\\state"', 3, "single quotes"),
        ("[timeouts]\nrequest = 5s", 4, 'in "quotes"'),
        ("fsync = True", 3, "lower case"),
        ("```", 3, "Markdown"),
    ],
)
def test_one_mistake_gives_one_problem(problems, text, line, cause):
    (problem,) = problems(HEAD + text)
    assert problem.startswith(f"dgproxy.toml:{line}: ")
    assert cause in problem


def test_a_legacy_code_page_in_a_value_is_not_guessed(problems):
    assert problems(HEAD.encode() + b'state = "Z\xfcrich"') == [
        "dgproxy.toml:3: state: the text is not UTF-8; save the file as UTF-8"
    ]


def test_files_that_cannot_be_read(problems):
    assert problems(HEAD + 'policy = "none.toml"') == [
        "none.toml: cannot read the file: No such file or directory"
    ]
    assert "damaged" in problems(HEAD.encode("utf-16")[:-1])[0]
    assert "too deeply" in problems("a." * 200 + "a = 1")[0]
    assert problems("") == ["dgproxy.toml: identity: is missing", "dgproxy.toml: realm: is missing"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a." * 100_000 + "a = 1", "too deeply"),
        ("[" + '"a" . ' * 100_000 + "a]", "too deeply"),
        ("x = { " + "'a'." * 100_000 + "a = 1 }", "too deeply"),
        ("x = " + "[" * 100_000, "too deeply"),
        ("".join(f"k{n}" + ".a" * 60 + " = 1\n" for n in range(5000)), "tables and lists"),
        ("".join(f"[t{n}]\n" for n in range(300_000)), "tables and lists"),
        ("\r" * 1_000_000 + "=", "not valid TOML"),
        ("".join(f"k{n} = 1\n" for n in range(5000)), "there may be more problems"),
        ('x = "' + '\\"' * 100_000, "not valid TOML"),
    ],
    ids=[
        "key",
        "header",
        "inline",
        "list",
        "many keys",
        "many tables",
        "line ends",
        "many problems",
        "open string",
    ],
)
def test_a_file_past_a_limit_is_refused_before_it_costs_much(problems, text, cause):
    assert cause in problems(text)[-1]


def test_dots_in_text_and_comments_are_no_keys(load):
    dots = "a." * 100
    assert (
        load(f"{HEAD}# {dots}\nstate = '''\n{dots}'''\nusage_log = \"{dots}\"\n")[0].usage_log.name
        == dots
    )


@pytest.mark.parametrize("scheme", checks.REDIS_SCHEMES)
def test_redis_urls_are_kept_as_they_are(load, scheme):
    url = f"{scheme}://user:secret@a.example.net:26379,[::1]:26379/0"
    assert load(f'{HEAD}state = "{url}"')[0].state == url


@pytest.mark.parametrize(
    "value",
    [
        '"reddis://:secret@host"',
        '"redis://:secret@host:port"',
        '"redis://:secret/x@host"',
        '"redis:/:secret@host"',
        '"redis//:secret@host"',
        '"user:secret@host:6379"',
        '"redis://:secret@host\\n/0"',
        '["redis://:secret@host"]',
        '"redis://:secret@host',
    ],
)
def test_a_bad_url_is_refused_without_its_password(problems, value):
    (problem,) = problems(f"{HEAD}state = {value}")
    assert "secret" not in problem


def test_what_is_allowed(load):
    exposed = '[[listen]]\naddress = "0.0.0.0:3868"\nallow_plaintext = true\n'
    text = f'{HEAD}control = "{"x" * 200}"\n{exposed}{LISTEN}transport = "sctp"\n'
    assert len(load(text)[0].listen) == 2


def test_warnings(load):
    assert checks.warnings(load(WHOLE)[0]) == []
    config, _ = load(f"{HEAD}[timeouts]\nwatchdog = 1\n{SERVER}")
    watchdog, clients, unreachable = checks.warnings(config)
    assert "RFC 3539" in watchdog
    assert "no [[client]]" in clients
    assert unreachable == "s has no connect, and no [[listen]] to dial in to"


VALUES = ["0", "-1", "1.5", "inf", "true", '""', '"x"', '"\\u0000"', "[]", "[[1]]", "{}", "[{}]"]


def test_no_value_of_any_key_raises_anything_else(load):
    refused = 0
    for head, section in (("", Config), (HEAD + "[[server]]\n", Server)):
        for name in fields(section):
            for value in [*VALUES, "2026-01-01", "9" * 400]:
                try:
                    load(f"{head}{name} = {value}")
                except ConfigError:
                    refused += 1
    assert refused > 400


@given(st.integers(0, len(WHOLE)), st.binary(max_size=4))
def test_a_damaged_file_loads_or_is_named(tmp_path_factory, at, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    data = WHOLE.replace('policy = "policy.toml"', "").encode()
    path.write_bytes(data[:at] + junk + data[at + 1 :])
    try:
        assert reader.load(path)[0].identity
    except ConfigError as error:
        assert all(p.startswith(str(path)) and p.isprintable() for p in error.problems)
