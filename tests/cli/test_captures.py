import gzip
import struct
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.cli import samples
from proxy.cli.captures import fragments, layers
from proxy.cli.captures.omissions import Omissions, SampleError
from tests.support import needs
from tests.support.policy import ccr

ONE, TWO, THREE = (ccr(apn="ims", session=b"session;%d" % n).data for n in (1, 2, 3))
SIZE = len(ONE)
CUT = "in part, cut short by the snapshot length; capture with -s 0"
MISSED = "that the capture missed in a Diameter stream"
INCOMPLETE = "of incomplete Diameter messages"


def read(data):
    omissions = Omissions()
    found = samples.messages(data, omissions)
    return found, [line.removeprefix("left out ") for line in omissions.lines()]


def padded(data):
    return data + bytes(-len(data) % 4)


def tcp(payload, sequence=1, flags=0x18, port=3868):
    header = struct.pack("!HHIIBBH4x", 40000, port, sequence % (1 << 32), 1, 0x50, flags, 65535)
    return header + payload


def udp(port, payload):
    return struct.pack("!4H", 50000, port, 8 + len(payload), 0) + payload


def sctp(*chunks):
    return struct.pack("!HHI4x", 40000, 3868, 77) + b"".join(chunks)


def data_chunk(tsn, payload, flags=3):
    return padded(struct.pack("!BBHIHHI", 0, flags, 16 + len(payload), tsn, 0, 0, 46) + payload)


def i_data(tsn, message, fragment, payload, flags):
    fields = flags, 20 + len(payload), tsn, message, 0, fragment or 46
    return padded(struct.pack("!BBHIH2xII", 64, *fields) + payload)


def ip(payload, protocol=6, fragment=0, size=None, host=1):
    size = 20 + len(payload) if size is None else size
    return struct.pack("!BxHHHBB2xII", 0x45, size, 7, fragment, 64, protocol, host, 2) + payload


def ip6(payload, protocol=6, size=None):
    size = len(payload) if size is None else size
    return struct.pack("!IHBB15xB15xB", 6 << 28, size, protocol, 64, 1, 2) + payload


def ethernet(payload, kind=0x0800):
    return bytes.fromhex("00000c000001 00000c000002") + kind.to_bytes(2) + payload


def pcap(*frames, link=101, order="<", magic=0xA1B2C3D4, snapshot=65535, extra=b""):
    data = struct.pack(order + "IHH4I", magic, 2, 4, 0, 0, snapshot, link)
    for frame in frames:
        kept = frame[:snapshot]
        data += struct.pack(order + "4I", 0, 0, len(kept), len(frame)) + extra + kept
    return data


def block(order, kind, layout, *fields, data=b""):
    body = padded(struct.pack(order + layout, *fields) + data)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def section(order, *links):
    interfaces = b"".join(block(order, 1, "H2xI", link, 0) for link in links)
    return block(order, 0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1) + interfaces


def packet(order, interface, frame):
    return block(order, 6, "I8xII", interface, len(frame), len(frame), data=frame)


def fragment4(payload, start, end):
    return ip(payload[start:end], fragment=start // 8 | (end is not None) << 13)


def fragment6(payload, start, end):
    header = struct.pack("!BxHI", 6, start | (end is not None), 9)
    return ip6(b"\x2c\0\1\4\0\0\0\0" + header + payload[start:end], 0)


def snoop(frame):
    record = struct.pack(">6I", len(frame), len(frame), 24 + len(padded(frame)), 0, 0, 0)
    return b"snoop\0\0\0" + struct.pack(">II", 2, 4) + record + padded(frame)


def nflog(order):
    attributes = struct.pack(order + "HH4xHH", 5, 10, 4 + len(IP), 9)
    return pcap(b"\2\0\0\0" + attributes + IP, link=239, order=order)


def framed(payload, kind):
    return pcap(ethernet(payload, kind), link=1)


def tunnel(protocol, payload):
    return pcap(ip(payload, protocol, host=9))


hexed = bytes.fromhex
IP = ip(tcp(ONE))
FRAME = ethernet(IP)
PIECES = [(80, None), (0, 40), (40, 80)]
ORDINARY = {
    "big-endian": pcap(IP, order=">"),
    "nanoseconds": pcap(IP, magic=0xA1B23C4D),
    "modified pcap": pcap(FRAME, link=1, magic=0xA1B2CD34, extra=bytes(8)),
    "frame check sequence": pcap(FRAME + b"\1\2\3\4", link=0x24000001),
    "snoop": snoop(FRAME),
    "gzip": gzip.compress(pcap(IP)),
    "gzip members": gzip.compress(pcap(IP)[:50]) + gzip.compress(pcap(IP)[50:]),
    "second interface": section("<", 113, 1) + packet("<", 1, FRAME),
    "second section": section("<", 113) + section(">", 1) + packet(">", 0, FRAME),
    "simple block": section("<", 1) + block("<", 3, "I", len(FRAME), data=FRAME),
    "old block": section("<", 101) + block("<", 2, "H10xII", 0, len(IP), len(IP), data=IP),
    "loopback": pcap(b"\2\0\0\0" + IP, link=0),
    "cooked": pcap(bytes(14) + b"\x08\0" + IP, link=113),
    "cooked 2": pcap(b"\x08\0" + bytes(18) + IP, link=276),
    "ppp": pcap(hexed("ff03 0021") + IP, link=9),
    "hdlc": pcap(hexed("0f00 0800") + IP, link=104),
    "nflog": nflog("<"),
    "nflog big-endian": nflog(">"),
    "pflog": pcap(b"\x3d\2" + bytes(62) + IP, link=117),
    "ppi": pcap(struct.pack("<2xHI", 8, 1) + FRAME, link=192),
    "pktap": pcap(struct.pack("<3I96x", 108, 1, 1) + FRAME, link=258),
    "exported": pcap(b"\0\x0c\0\x08diameter\0\0\0\0" + ONE, link=252),
    "three tags": framed(hexed("0001 8100 0002 8100 0003 0800") + IP, 0x88A8),
    "snap": framed(hexed("aaaa03 000000 0800") + IP, 8 + len(IP)),
    "pppoe": framed(hexed("1100 0001") + (2 + len(IP)).to_bytes(2) + b"\0\x21" + IP, 0x8864),
    "mpls": framed(hexed("00010040 00020140") + IP, 0x8847),
    "pseudowire": framed(hexed("00020140 00000000") + FRAME, 0x8847),
    "offload": pcap(ip(tcp(ONE), size=0)),
    "ip in ip": tunnel(4, IP),
    "6in4": tunnel(41, ip6(tcp(ONE))),
    "ah": tunnel(51, b"\6\4" + bytes(22) + tcp(ONE)),
    "gre": tunnel(47, hexed("b000 0800") + bytes(12) + IP),
    "gretap": tunnel(47, hexed("0000 6558") + FRAME),
    "erspan 1": tunnel(47, hexed("0000 88be") + FRAME),
    "erspan 2": tunnel(47, hexed("1000 88be 00000001 10000001 00000000") + FRAME),
    "erspan 3": tunnel(47, hexed("1000 22eb 00000001 20000001") + bytes(8) + FRAME),
    "erspan 3 subheader": tunnel(
        47, hexed("0000 22eb 20000001 00000000 00000001") + bytes(8) + FRAME
    ),
    "vxlan": tunnel(17, udp(4789, hexed("08000000 00000100") + FRAME)),
    "vxlan-gpe": tunnel(17, udp(4790, hexed("0c000001 00000100") + IP)),
    "geneve": tunnel(17, udp(6081, hexed("0100 6558 00000100 00000000") + FRAME)),
    "gtp-u": tunnel(
        17,
        udp(
            2152, b"\x34\xff" + (8 + len(IP)).to_bytes(2) + hexed("00000001 00000085 01000100") + IP
        ),
    ),
    "tzsp": tunnel(17, udp(37008, hexed("01000001 01") + FRAME)),
    "sctp in udp": tunnel(17, udp(9899, sctp(data_chunk(1, ONE)))),
    "ipv4 fragments": pcap(*(fragment4(tcp(ONE), *piece) for piece in PIECES)),
    "ipv6 fragments": pcap(*(fragment6(tcp(ONE), *piece) for piece in PIECES)),
    "sctp fragments": pcap(
        ip(sctp(data_chunk(5, ONE[:51], 6)), 132), ip(sctp(data_chunk(6, ONE[51:], 5)), 132)
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_captures(name):
    assert read(ORDINARY[name]) == ([ONE], [])


@pytest.mark.parametrize("name", ORDINARY)
def test_tshark_reads_them_too(name, tmp_path):
    (tmp_path / "in").write_bytes(ORDINARY[name])
    command = [needs.program("tshark", "tshark"), "-r", "in", "-Tfields", "-ediameter.Session-Id"]
    done = subprocess.run(command, text=True, cwd=tmp_path, check=True, capture_output=True)
    assert done.stdout.split() == ["session;1"]


@pytest.mark.parametrize(
    "options",
    [
        "-F pcap -T 1,3868",
        "-F pcapng -6 ::1,::2 -T 1,3868",
        "-F nsecpcap -S 1,3868,46",
        "-P diameter",
    ],
)
def test_captures_that_wireshark_writes(tmp_path, options):
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in (ONE, TWO))
    command = [needs.program("text2pcap", "wireshark-common"), *options.split(), "-", "out"]
    subprocess.run(command, input=dump, text=True, cwd=tmp_path, check=True, capture_output=True)
    assert read((tmp_path / "out").read_bytes()) == ([ONE, TWO], [])


@given(st.sampled_from([1000, -60]), st.permutations([0, 0, 40, 80, 100, 150, 200, 250, 300]))
def test_tcp_is_reassembled_through_repeats_and_reordering(first, starts):
    stream = ONE + TWO
    frames = [ip(tcp(stream[at : at + (50 if at < 300 else 999)], first + at)) for at in starts]
    assert read(pcap(*frames)) == ([ONE, TWO], [])


def test_a_port_is_used_again():
    frames = [
        tcp(b"", 5000, 2),
        tcp(ONE, 5001),
        tcp(b"", 5000, 2),
        tcp(b"", 5010, 2),
        tcp(TWO, 5011),
    ]
    assert read(pcap(*map(ip, frames))) == ([ONE, TWO], [])


def test_joined_files_have_the_same_ports_and_sequence_numbers():
    data = b"".join(section("<", 101) + packet("<", 0, ip(tcp(m))) for m in (ONE, TWO, TWO))
    assert read(data) == ([ONE, TWO], [])


def test_messages_are_found_inside_the_segment_after_a_gap():
    stream = ONE + TWO + THREE + ONE
    data = pcap(ip(tcp(stream[30 : SIZE + 10], 30)), ip(tcp(stream[SIZE + 50 : -4], SIZE + 50)))
    assert read(data) == ([THREE], [f"40 bytes {MISSED}", f"{3 * SIZE - 74} bytes {INCOMPLETE}"])


def test_a_fin_shows_that_the_last_segment_was_missed():
    data = pcap(ip(tcp(ONE)), ip(tcp(b"", 1 + 2 * SIZE, 0x11)))
    assert read(data) == ([ONE], [f"{SIZE} bytes {MISSED}"])


@pytest.mark.parametrize(
    ("frame", "headers"),
    [(ip(tcp(ONE + TWO)), 40), (ip(sctp(data_chunk(1, ONE), data_chunk(2, TWO)), 132), 64)],
    ids=["tcp", "sctp"],
)
def test_a_cut_packet_gives_its_whole_messages(frame, headers):
    data = pcap(frame, snapshot=headers + SIZE + 30)
    assert read(data) == ([ONE], [f"1 packet {CUT}", f"30 bytes {INCOMPLETE}"])
    assert read(pcap(frame, snapshot=25)) == ([], [f"1 packet {CUT}"])


def test_sctp_has_several_paths_repeats_and_gaps():
    sack = struct.pack("!BxH12x", 3, 16)
    frames = [
        ip(sctp(sack, data_chunk(0xFFFFFFFF, ONE[:41], 2)), 132),
        ip(sctp(data_chunk(0xFFFFFFFF, ONE[:41], 2), data_chunk(0, ONE[41:], 1)), 132, host=5),
        ip(sctp(data_chunk(2, TWO[40:], 1), data_chunk(3, THREE, 7)), 132),
    ]
    lost = [f"1 SCTP chunk {MISSED}", f"{SIZE - 40} bytes {INCOMPLETE}"]
    assert read(pcap(*frames)) == ([ONE, THREE], lost)


def test_sctp_fragments_come_in_any_order():
    chunks = [data_chunk(6, ONE[51:], 1), data_chunk(5, ONE[:51], 2)]
    assert read(pcap(*(ip(sctp(chunk), 132) for chunk in chunks))) == ([ONE], [])


def test_sctp_interleaves_messages():
    chunks = [i_data(1, 1, 0, ONE[:40], 2), i_data(2, 2, 0, TWO, 3), i_data(3, 1, 1, ONE[40:], 1)]
    assert read(pcap(*(ip(sctp(chunk), 132) for chunk in chunks))) == ([TWO, ONE], [])


def test_two_associations_have_one_tag():
    frames = [ip(sctp(data_chunk(1, data)), 132, host=n) for n, data in enumerate([ONE, TWO])]
    assert read(pcap(*frames)) == ([ONE, TWO], [])


@pytest.mark.parametrize("fragment", [fragment4, fragment6])
def test_fragments_repeat_go_missing_and_expire(fragment, monkeypatch):
    last, first, middle = (fragment(tcp(ONE), *piece) for piece in PIECES)
    assert read(pcap(first, first, middle, middle, last, last)) == ([ONE], [])
    assert read(pcap(first, last)) == ([], ["2 IP fragments whose datagram is incomplete"])
    again = [fragment(tcp(TWO, 999), *piece) for piece in sorted(PIECES)]
    assert read(pcap(first, *again)) == ([TWO], ["1 IP fragment whose datagram is incomplete"])
    monkeypatch.setattr(fragments, "_LIFETIME", 1)
    assert read(pcap(first, middle, last)) == ([], ["3 IP fragments whose datagram is incomplete"])


TLS = b"\x16\3\1\0\5hello"
TLS_LINE = "10 bytes of TLS; `dgproxy trace --write` captures in the clear"
GZIP_LINE = "1 part of the gzip file, which is cut short or damaged"
DAMAGED = "at the end of the file, which is cut short or damaged there"
LEFT_OUT = {
    TLS_LINE: pcap(IP, ip(tcp(TLS, port=5868))),
    "1 packet of IPsec ESP": pcap(IP, ip(bytes(40), 50)),
    "1 packet with a damaged header": pcap(IP, b"\x41" + IP[1:]),
    "1 packet with Diameter in an unknown encapsulation (UDP port 250)": pcap(
        IP, ip(udp(250, bytes(8) + FRAME), 17)
    ),
    "2 packets of link type 147, which is not supported": section("<", 1, 147)
    + packet("<", 0, FRAME)
    + 2 * packet("<", 1, FRAME),
    "1 packet with a damaged block or an undeclared interface": section("<", 1)
    + packet("<", 3, FRAME)
    + packet("<", 0, FRAME),
    f"{len(IP) + 15} bytes {DAMAGED}": pcap(IP, IP)[:-1],
    f"64 bytes {DAMAGED}": pcap(IP) + bytes(64),
    f"30 bytes {DAMAGED}": section("<", 1) + packet("<", 0, FRAME) + packet("<", 0, FRAME)[:30],
    f"{GZIP_LINE} after {len(pcap(IP))} bytes": gzip.compress(pcap(IP))[:-4],
}


@pytest.mark.parametrize("line", LEFT_OUT)
def test_it_says_what_it_left_out(line):
    assert read(LEFT_OUT[line]) == ([ONE], [line])


def test_tls_may_follow_the_capabilities_exchange():
    assert read(pcap(ip(tcp(ONE + TLS)))) == ([ONE], [TLS_LINE])


def test_other_traffic_is_no_omission():
    others = [ip(tcp(b"SSH-2.0", port=22)), ip(udp(53, bytes(30)), 17), ip(bytes(8) + IP, 1)]
    frames = [FRAME, ethernet(bytes(28), 0x0806), *map(ethernet, others)]
    assert read(pcap(*frames, link=1)) == ([ONE], [])


def test_everything_is_bounded(monkeypatch):
    nested = IP
    for _ in range(30):
        nested = ip(nested, 4)
    assert read(pcap(nested)) == ([], ["1 packet with a damaged header"])
    data = section("<", *range(1000, 1100)) + b"".join(packet("<", n, IP) for n in range(100))
    assert read(data)[1][32:] == ["68 packets for other causes"]
    monkeypatch.setattr(layers, "MAX_SEGMENTS", 1)
    cause = "1 packet after the first 1 segments; split the file with editcap"
    assert read(pcap(IP, ip(tcp(TWO, 1 + SIZE)))) == ([ONE], [cause])
    monkeypatch.setattr(samples, "MAX_SIZE", 1 << 20)
    with pytest.raises(SampleError, match="holds more than 1 MiB"):
        read(gzip.compress(bytes(2 << 20)))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x28\xb5\x2f\xfd", "the file is compressed with zstd; unpack it first"),
        (b"\x1f\x8b\x08", "the gzip file is cut short or damaged"),
        (section("<")[:20], "the capture's header is damaged"),
    ],
    ids=["zstd", "gzip", "pcapng"],
)
def test_an_unreadable_file_is_explained(data, cause):
    with pytest.raises(SampleError) as raised:
        read(data)
    assert str(raised.value) == cause


@given(
    st.sampled_from(list(ORDINARY)), st.integers(0, 200), st.binary(max_size=8), st.integers(0, 500)
)
def test_a_damaged_capture_gives_messages_or_a_cause(name, at, junk, size):
    data = ORDINARY[name]
    try:
        found, _ = read((data[:at] + junk + data[at + len(junk) :])[: size or None])
    except SampleError as error:
        assert str(error).isprintable()
    else:
        assert all(len(message) >= 20 for message in found)
