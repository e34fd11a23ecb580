"""Packet files, KISS captures, hex logs, parity and compact packets."""

import io
import json
import random
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import above_flat, photo, same

import stillwire
from stillwire.common.framing import ax25, parity
from stillwire.common.framing.framing import Framing
from stillwire.common.framing.kiss import kiss_frame
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.framing.swp import FrameScanner
from stillwire.common.wire.keys import Role, Sealer
from stillwire.common.wire.packet import parse_packet, sort_packets

KEY = bytes(range(32))
SHOTS = {size: stillwire.encode(photo((64, 48)), 12, size) for size in (51, 200)}
LINES = {
    "plain": lambda p: p.hex(),
    "upper case, spaced": lambda p: p.hex(" ").upper(),
    "a time and numbers that look like bytes": lambda p: f"2026-12-20 10:57:18 57 {p.hex(' ')} 00 12",
    "columns": lambda p: f"1766224638,-97,{p.hex()},7.5",
    "tabs and words": lambda p: f"[10:00:01.123]\tRX\t{p.hex(' ', -2)}\tface 42",
    "a module's report": lambda p: f'+TEST: RX "{p.hex().upper()}"',
    "JSON": lambda p: json.dumps({"eui": "70b3d57ed0001234" * 2, "data": p.hex()}),
    "C": lambda p: "{" + ", ".join(f"0x{byte:02X}" for byte in p) + "}",
    "colons": lambda p: "data:" + p.hex(":"),
    "colours": lambda p: f"\x1b[32m{p.hex()}\x1b[0m",
    "a label run into it": lambda p: f"data{p.hex()}",
    "AX.25": lambda p: ax25.ui_frame("N0CALL", p).hex(" "),
}


def numbers(data, key=None, piece=1 << 16):
    reader = PacketReader(key)
    pieces = [data[at : at + piece] for at in range(0, len(data), piece)]
    return sorted({packet.number for each in (*pieces, b"") for packet in reader.feed(each)})


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("style", LINES)
def test_hex_logs(style, encoding):
    for packets, key in ((SHOTS[51], None), (SHOTS[200], None), (SHOTS[200], KEY)):
        lines = ["gateway 1.2 ready", *(LINES[style](Sealer(key, Role.ONE_WAY).seal(packet)) for packet in packets)]
        data = "\r\n".join(lines).encode(encoding)
        assert numbers(data, key, 333) == list(range(12))
        assert len({packet.identity for packet in PacketReader(key).read(io.BytesIO(data))}) == 1


@given(
    st.sampled_from(["swp", "kiss", "hex"]),
    st.sampled_from([0, 8]),
    st.booleans(),
    st.sampled_from([0, 300]),
    st.sampled_from([51, 200]),
    st.sampled_from([None, KEY]),
    st.integers(1, 500),
)
def test_every_framing_is_told_apart_in_pieces_of_any_size(kind, parity_bytes, call, fixed, size, key, piece):
    framing = Framing(kind, parity_bytes, "N0CALL-7" if call and kind == "kiss" else "", fixed)
    frames = [framing.wrap(Sealer(key, Role.ONE_WAY).seal(packet)) for packet in SHOTS[size]]
    assert numbers(b"".join(frames), key, piece) == list(range(12))
    assert numbers(b"".join([frames[0][30:], *frames[1:]]), key, piece) == list(range(1, 12))


@pytest.mark.parametrize("piece", [7, 1 << 16])
@pytest.mark.parametrize(("size", "key"), [(51, None), (200, None), (200, KEY)])
def test_packets_with_nothing_between_them(size, key, piece):
    sealer = Sealer(key, Role.ONE_WAY)
    packets = [sealer.seal(packet) for packet in SHOTS[size]]
    assert numbers(b"".join(packets), key, piece) == list(range(12))
    packets[5] = packets[5][:30]
    assert numbers(b"".join(packets), key, piece) == [*range(5), *range(6, 12)]


def test_other_stations_and_other_kiss_commands_are_not_damage():
    ours = [kiss_frame(ax25.ui_frame("N0CALL", packet)) for packet in SHOTS[200]]
    others = [kiss_frame(ax25.ui_frame("N1ABC", b"WX: 12 C")), b"\xc0\x01\x1e\xc0", b"\xc0\x06" + ours[0][2:]]
    reader = PacketReader(None)
    found = list(reader.read(io.BytesIO(b"".join(others + ours[1:]))))
    assert ([packet.number for packet in found], reader.damaged) == (list(range(1, 12)), 0)


def test_an_ax25_header_is_as_the_standard_has_it():
    assert ax25.ui_frame("N0CALL-7", b"x").hex(" ") == "a6 a8 ae 92 a4 8a e0 9c 60 86 82 98 98 6f 03 f0 78"
    digipeated = bytes.fromhex("a6a8ae92a48ae0 9c60868298986e ae92888a6240e3 03f0") + b"x"
    assert ax25.payload_of(digipeated) == b"x"


def test_a_damaged_length_does_not_hold_back_the_frames_after_it():
    first, second = (Framing().wrap(packet) for packet in SHOTS[200][:2])
    assert list(FrameScanner().feed(first[:2] + b"\x20" + first[3:] + second)) == [SHOTS[200][1]]


@given(st.integers(20, 1200), st.integers(16, 64), st.randoms(use_true_random=False))
def test_parity_mends_a_flip_in_the_header_and_a_burst_in_the_body(length, count, rng):
    datagram = rng.randbytes(length)
    frame = bytearray(parity.protect(datagram, count))
    frame[rng.randrange(parity.HEADER_BYTES)] ^= 1 << rng.randrange(8)
    burst = count // 2 - (length + count) // 255
    at = rng.randrange(parity.HEADER_BYTES, len(frame) - burst)
    frame[at : at + burst] = rng.randbytes(burst)
    assert datagram in FrameScanner().feed(bytes(frame))


def test_simulate_takes_parity(cli, folder):
    flags = ("--scheme=layered", "--packet-size=256", "--ber=0.002", "--trials=4", "--json")
    plain, mended = (json.loads(cli("simulate", folder, *flags, *more)[1]) for more in ((), ("--parity=32",)))
    assert plain["measured_loss"] > 0.9 and mended["measured_loss"] < 0.05
    assert mended["loss"] == pytest.approx(0.004, abs=0.003)


@pytest.mark.parametrize("size", [48, 51, 127])
@pytest.mark.parametrize("count", [10, 100, 700])
def test_compact_packets(size, count):
    packets = stillwire.encode(photo(), count, size, name="a.png")
    assert len(packets) == count and max(map(len, packets)) <= size
    assert len(packets[0]) - len(parse_packet(packets[0]).payload) == 8
    assert stillwire.decode(packets).info["complete"] and not sort_packets(packets)[0].missing
    some = random.Random(0).sample(packets, count * 7 // 10)
    assert above_flat(photo(), stillwire.decode(some)) > 3


def test_compact_packets_can_be_lossless_and_say_what_they_cannot_do(tmp_path):
    assert same(stillwire.decode(stillwire.encode(photo((40, 30)), packet_size=51, lossless=True)), photo((40, 30)))
    (tmp_path / "key").write_text(f"stillwire-key-1:{KEY.hex()}")
    for keywords, cause in (
        ({"packet_size": 47}, "48 to"),
        ({"packet_size": 51, "scheme": "orb"}, "128 to"),
        ({"packet_size": 51, "packets": 5000}, "too many packets"),
        ({"packet_size": 51, "key_file": tmp_path / "key"}, "too small for a key"),
    ):
        with pytest.raises(stillwire.UsageError, match=cause):
            stillwire.encode(photo(), **keywords)


@pytest.mark.parametrize("framing", ["swp", "kiss", "hex"])
def test_the_api_and_the_commands_read_each_other(cli, folder, framing):
    cli("keygen", "-o", "key")
    cli("encode", folder / "photo.png", "-o", "made", "--framing", framing, "--lossless", "--key-file", "key")
    assert same(stillwire.decode(Path("made").read_bytes(), key_file="key"), photo())
    with pytest.raises(stillwire.NothingToShowError, match="encrypted"):
        stillwire.decode([Path("made").read_bytes()])
    Path("joined").write_bytes(b"".join(stillwire.encode(photo(), lossless=True, name="mine.png", key_file="key")))
    assert cli("decode", "joined", "--key-file", "key")[:2] == (0, "mine.png\n")
    assert same(Image.open("mine.png"), photo())


def test_encode_takes_folders_and_goes_on_after_a_bad_file(cli, folder):
    photo((30, 20)).save(folder / "small.png")
    Path("bad.png").write_text("words")
    status, _, err = cli("encode", "bad.png", folder, "-o", "all")
    assert status == 1 and "bad.png is not an image" in err
    assert cli("decode", "all", "-o", "out/")[:2] == (0, "out/photo.png\nout/small.png\n")


@pytest.mark.parametrize("size", [51, 300])
def test_batches_add_up(cli, folder, size):
    for batch in "123":
        cli("encode", folder / "photo.png", "-o", batch, "--batch", batch, "--packet-size", size, "--size", "5kB")
        Path(batch).write_bytes(Path(batch).read_bytes()[: Path(batch).stat().st_size * 35 // 100])
    assert [cli("decode", *names, "-o", "a.png")[0] for names in ("12", "123")] == [3, 0]
