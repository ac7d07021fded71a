from proxy.policy import permits
from proxy.policy.policy import Policy
from proxy.wire import codes
from tests.support.policy import IDENTITY, parse

TWO_IN_TEN = '[[permit]]\npeers = "*"\nmax_commands = 2\nper = "10s"\n'


def result(policy, now=0.0, sender=b"pcrf1", sessions=1):
    refusal = policy.permit(sender, codes.GX, codes.RE_AUTH, False, (b"a;b",), sessions, now)
    return refusal and refusal.result


def test_with_no_permit_all_is_allowed():
    assert result(Policy(IDENTITY), sessions=10**7) is None


def test_the_rate_is_a_sliding_window_for_each_sender():
    policy = parse(TWO_IN_TEN)
    results = [result(policy, now) for now in (0, 6, 9, 10, 15, 16)]
    assert results == [None, None, 3004, None, 3004, None]
    assert result(policy, 16, b"PCRF1") == 3004
    assert result(policy, 16, b"pcrf2") is None


def test_a_refused_command_does_not_count():
    policy = parse(TWO_IN_TEN + "max_sessions = 5")
    results = [result(policy, sessions=n) for n in (6, 6, 5, 5, 5)]
    assert results == [5003, 5003, None, None, 3004]


def test_a_reload_keeps_the_count_even_if_the_limit_changes():
    old, new = parse(TWO_IN_TEN), parse(TWO_IN_TEN.replace("= 2", "= 3"))
    assert [result(old), result(old)] == [None, None]
    new.inherit(old)
    assert [result(new), result(new)] == [None, 3004]


def test_the_senders_that_are_remembered_are_bounded():
    policy = parse(TWO_IN_TEN)
    assert not any(result(policy, 0, b"%d" % n) for n in range(permits.MAX_SENDERS))
    assert [result(policy, 1, b"more%d" % n) for n in range(3)] == [None, None, 3004]
    assert policy.permit(b"other", codes.GX, codes.RE_AUTH, False, (), 1, 1, b"other") is None
    assert result(policy, 12) is None
    assert len(policy.permits[0].recent) == 1


def test_a_later_permit_does_not_lift_an_earlier_ones_limit():
    policy = parse('[[permit]]\npeers = "pcrf1"\nmax_sessions = 5\n[[permit]]\npeers = "*"')
    assert result(policy, sessions=6) == 5003
    assert result(policy, sender=b"pcrf2", sessions=6) is None
