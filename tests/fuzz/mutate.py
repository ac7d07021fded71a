"""Mutations that keep most of a message sound, so that they get past the parser."""

import struct
from dataclasses import replace

from tests.fuzz import script, seeds
from tests.fuzz.script import Step
from tests.support.messages import parse


def scramble(data, random):
    at = random.randrange(len(data) + 1)
    noise = random.choice([b"", b"\0", b"\xff", random.randbytes(random.randrange(1, 5))])
    return data[:at] + noise + data[at + random.choice([0, len(noise), len(noise), 4]) :]


def run_of_avps(data, random):
    try:
        avps = parse(data)
    except (AssertionError, struct.error):
        return scramble(data, random)
    if not avps or random.random() < 0.3:
        avps.insert(random.randrange(len(avps) + 1), random.choice(seeds.AVPS))
        return b"".join(map(bytes, avps))
    at = random.randrange(len(avps))
    old = avps[at]
    kin = [other for other in seeds.AVPS if other.key == old.key] or seeds.AVPS
    changes = [
        list,
        lambda: [old, random.choice(kin)],
        lambda: [random.choice(kin)],
        lambda: [random.choice(kin)],
        lambda: [replace(old, data=random.choice(seeds.NUMBERS).to_bytes(4))],
        lambda: [replace(old, data=run_of_avps(old.data, random))],
        lambda: [replace(old, data=old.data * random.choice([0, 2, 40]))],
        lambda: [scramble(bytes(old), random)],
    ]
    avps[at : at + 1] = random.choice(changes)()
    return b"".join(map(bytes, avps))


def message(data, random):
    header, body, draw = data[:20].ljust(20, b"\0"), data[20:], random.random()
    if draw < 0.05:
        return scramble(data, random)
    if draw < 0.1:
        header = header[:4] + bytes([header[4] ^ 0x10 << random.randrange(4)]) + header[5:]
    elif draw < 0.2:  # another's command, application or End-to-End id
        start, stop = random.choice([(5, 8), (8, 12), (16, 20)])
        header = header[:start] + random.choice(seeds.MESSAGES)[start:stop] + header[stop:]
    else:
        body = run_of_avps(body, random)
    return script.framed(header + body)


def conversation(data, random):
    steps = script.decode(data) or list(random.choice(seeds.CONVERSATIONS))
    at, draw = random.randrange(len(steps)), random.random()
    if draw < 0.55:
        steps[at] = steps[at]._replace(data=message(steps[at].data, random))
    elif draw < 0.7:
        other = random.choice(seeds.CONVERSATIONS)
        steps[at:at] = other[: random.randint(1, len(other))]
    elif draw < 0.8:
        steps.insert(at, Step(random.choice(script.ACTIONS), random.choice(script.PEERS)))
    elif draw < 0.85:
        steps[at] = steps[at]._replace(peer=random.choice(script.PEERS))
    elif draw < 0.93:
        steps.insert(random.randrange(len(steps) + 1), steps[at])
    else:
        del steps[at]
    return script.encode(steps[: script.MAX_STEPS])


MUTATORS = {"wire": message, "core": conversation}
