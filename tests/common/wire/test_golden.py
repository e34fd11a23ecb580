"""Samples of every released format. They are never regenerated: a change here breaks what users stored."""

import json
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from samples import png, same

import stillwire
from stillwire.common.binary import Cursor, bytes_text
from stillwire.common.pictures.picture import Descriptor
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.erasure import Level
from stillwire.common.protection.traces import read_recording
from stillwire.common.protection.window_code import repair_symbol
from stillwire.common.schemes.registry import render
from stillwire.common.spec import SCHEME_OPTIONS, Spec
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.vp9 import Vp9Decoder
from stillwire.common.wire.calls import Denial, Health, MoreRequest, Reply
from stillwire.common.wire.key_file import read_key
from stillwire.common.wire.keys import Opener, Role
from stillwire.common.wire.listing import Entry, read_listing
from stillwire.common.wire.live import LiveFrame
from stillwire.common.wire.messages import (
    Code,
    Data,
    Flag,
    Notice,
    Query,
    Request,
    Status,
    Want,
    parse_message,
    parse_notice,
    ping,
)
from stillwire.common.wire.offer import Note, Offer, Purpose, Receipt
from stillwire.common.wire.packet import sort_packets
from stillwire.common.wire.path_note import PathNote
from stillwire.common.wire.segments import Acknowledgement, Piece, StreamInfo
from stillwire.common.wire.stream import PartialStream, stream_id
from stillwire.receiver.storage.marks import read_mark
from stillwire.receiver.storage.output_folder import OutputFolder
from stillwire.receiver.storage.part_file import parse_part
from stillwire.receiver.storage.route_memory import parse_route
from stillwire.receiver.transfer.route import Remembered
from stillwire.sender.push.ledger import Ledger, Stage

GOLDEN = Path(__file__).parents[2] / "golden"
WIRE = {name: bytes.fromhex(text) for name, text in json.loads((GOLDEN / "wire-v1.json").read_text()).items()}
QUERY = Query(
    Want.PICTURE,
    "café.png",
    Spec(
        scheme="orb",
        options="descriptions=4",
        packet_size=536,
        packets=9,
        bpp=0.5,
        max_side=640,
        single_shot=True,
        loss=0.2,
        burst=3.0,
        tcp_share=0.25,
        alpha=1.5,
        copies=2,
        thumbnail=True,
        slow_link=True,
    ),
)
MESSAGES = {
    "request": Request(
        transfer=b"transfer",
        serial=300,
        token=b"twelve bytes",
        query=QUERY.to_bytes(),
        picture_id=0xCAFE,
        start=12,
        reached=11,
        lost=2,
        received=9,
        missing=40,
        loss_hint=21,
        idle=0.004,
        gap=0.0005,
        rtt=0.3,
    ),
    "data": Data(b"transfer", 70_000, b"twelve bytes", WIRE["packet"]),
    "status": Status(b"transfer", 300, Code.NOT_FOUND, 0xCAFE, 7, b"", "no such picture"),
}


WIRE |= {f"{name} 2": bytes.fromhex(text) for name, text in json.loads((GOLDEN / "wire-v2.json").read_text()).items()}
MESSAGES |= {
    "request 2": MESSAGES["request"]._replace(
        flags=Flag.IN_ORDER | Flag.STORED,
        acknowledgement=Acknowledgement(
            settled=9, end=5000, gaps=((0, 160), (2316, 3474)), earlier_sizes=(4000,), deadline=2.5
        ),
    ),
    "segment 2": Piece(b"tran", 70_000, 0xCAFE, start=1158, payload=b"bytes", back_to_back=True),
    "first segment 2": Piece(
        b"transfer", 0, 0xCAFE, start=0, payload=b"bytes", info=StreamInfo(6000, 0xF00D, 3, b"twelve bytes")
    ),
    "repair 2": Piece(b"tran", 41, 0xCAFE, start=66, payload=b"sums", symbols=5),
    "offer 2": Offer(b"transfer", 0xCAFE, 6000, b"twelve bytes", "roof", "a/café.png", 1200, 9600, preview=True),
    "region request 2": Request(
        b"transfer", 1, b"", Query(Want.VIDEO, "a", Spec(region="10,20,30,40")).to_bytes(), Flag.PREVIEW | Flag.BULK
    ),
    "original request 2": Request(b"transfer", 1, b"", Query(Want.PICTURE, "a", Spec(original=True)).to_bytes()),
}
WIRE |= {name: bytes.fromhex(text) for name, text in json.loads((GOLDEN / "wire-v2-path.json").read_text()).items()}
MESSAGES |= {
    "noted request": MESSAGES["request 2"]._replace(note=PathNote(12.5, 0.25, 30_000, 250_000)),
    "ping": ping(b"transfer", b"twelve bytes", 1200),
    "overflowed": Status(b"transfer", 0, Code.OVERFLOWED, value=9),
}
WIRE |= {name: bytes.fromhex(text) for name, text in json.loads((GOLDEN / "wire-v2-accounts.json").read_text()).items()}
NOTE = Note(Purpose.OFFER, b"ledger", 300, b"size", 3072, 17, True, True, b"origin befor", b"baseline")
MESSAGES["noted offer"] = Offer(b"transfer", 0xCAFE, 6000, b"twelve bytes", "roof", "a.png", 1200, note=NOTE)
WIRE |= {name: bytes.fromhex(text) for name, text in json.loads((GOLDEN / "wire-v2-calls.json").read_text()).items()}
HEALTH = Health(12, 1, 300_000, 50_000_000, 3, 2001, 3600, 1, 2, 0)
CALL = Note(Purpose.CALL, health=HEALTH, reply=Reply(7, 6, Denial.GONE), preview_bytes=4000)
MESSAGES["call"] = Offer(b"transfer", 1, 1, b"twelve bytes", "roof", "", 1200, note=CALL)


def whole(data):
    (stream := PartialStream(stream_id(data), len(data))).add(0, data)
    return stream


def frames(name):
    data = (GOLDEN / name).read_bytes()
    return [data[at : at + 128] for at in range(0, len(data), 128)]


@pytest.mark.parametrize("name", MESSAGES)
def test_messages(name):
    assert MESSAGES[name].to_bytes() == WIRE[name]
    assert parse_message(WIRE[name]) == MESSAGES[name]


def test_notice_listing_prefix_and_sealed_datagram():
    assert parse_notice(WIRE["notice"]) == Notice(1, b"transfer", 1)
    assert read_listing(None, WIRE["listing"]) == [Entry("a/café.png", 1234, 1_700_000_000)]
    assert same(render(None, WIRE["prefix"]).image, Image.open(GOLDEN / "original.png"))
    assert Opener(read_key(GOLDEN / "v1.key"), Role.CLIENT).open(WIRE["sealed"]) == WIRE["request"]


@pytest.mark.parametrize(("name", "count"), [("reed_solomon", 5), ("raptorq", 70)])
def test_repair_symbols(name, count):
    data = bytes(n * n % 251 for n in range(8 * count))
    assert Level(count, 8).symbols(data, range(100, 103)).tobytes() == WIRE[name]


@pytest.mark.parametrize("scheme", SCHEME_OPTIONS)
def test_packet_files_of_every_scheme(cli, scheme):
    assert cli("decode", GOLDEN / f"{scheme}-v1.swp", "-o", "a.png", "--no-restore")[0] == 0
    assert psnr(Image.open(GOLDEN / f"{scheme}-v1.png"), Image.open("a.png")) > 55  # rounding may differ by machine


def test_a_weighted_picture_and_the_wish_for_one(cli):
    assert cli("decode", GOLDEN / "weighted-v1.swp", "-o", "a.png", "--no-restore")[0] == 0
    assert psnr(Image.open(GOLDEN / "weighted-v1.png"), Image.open("a.png")) > 55
    assert Query.parse(wish := b"\0\1a\0\1") == Query(Want.PICTURE, "a", Spec(tune="looks"))
    assert Query.parse(wish).to_bytes() == wish


def test_a_sealed_lossless_file_opens_from_its_repair_packets(cli):
    Path("late").write_bytes(b"".join(frames("sealed-v1.swp")[30:]))
    status, out, _ = cli("decode", "late", "--key-file", GOLDEN / "v1.key", "--json")
    assert (status, json.loads(out)["lossless"]) == (0, True)
    assert same(Image.open("original.png"), Image.open(GOLDEN / "original.png"))


def test_a_listeners_file_is_recognised(tmp_path):
    (tmp_path / "original.png").write_bytes((GOLDEN / "listener-v1.png").read_bytes())
    (received,) = sort_packets(each[4 : 4 + int.from_bytes(each[2:4])] for each in frames("layered-v1.swp"))
    assert OutputFolder(tmp_path).save(received.identity, render(received), False)[:2] == (
        tmp_path / "original.png",
        True,
    )


def test_a_receipt_a_stamped_listing_and_an_origin():
    assert Receipt.parse(bytes_text(WIRE["receipt"])) == Receipt(b"ledger", 301, b"twelve bytes", b"baseline", True)
    assert read_listing(None, WIRE["stamped listing"]) == [Entry("a/café.png", 1234, 1_700_000_000, b"time")]
    assert Descriptor.read(Cursor(WIRE["descriptor with origin"])) == Descriptor(64, 48, "RGB", origin=b"8 bytes!")


def test_a_request_in_a_receipt_and_a_capture_time():
    request = MoreRequest(7, b"twelve bytes", 8000, Spec(size=30_000, region="10,20,30,40"))
    assert Receipt.parse(bytes_text(WIRE["request in a receipt"])) == Receipt(
        b"ledger", 2, request=request, time=1_800_000_000
    )
    assert Descriptor.read(Cursor(WIRE["dated descriptor"])).taken == (1_800_000_000, -210)


def test_a_window_repair_symbol():
    assert repair_symbol(bytes(n * n % 251 for n in range(565)), 8, 40_000, 66, 5) == WIRE["window code 2"]


def test_a_stream_and_a_stored_part_of_it():
    part, intact = parse_part((GOLDEN / "part-v1.part").read_bytes())
    assert intact and part.spec == Spec(lossless=True) and part.stream.known == [(0, 500), (700, 900)]
    part.stream.add(500, WIRE["stream 2"][500:])
    assert part.stream.picture_id == stream_id(WIRE["stream 2"])
    assert same(render(part.stream).image, Image.open(GOLDEN / "original.png"))


def test_a_stored_route():
    data = (GOLDEN / "route-v1.json").read_bytes()
    assert parse_route(data, 1_800_000_100) == Remembered(b"twelve bytes", 1.5, 1200.0, 0.1, 100, False)
    assert parse_route(data, 1_800_100_000) is None
    later = parse_route((GOLDEN / "route-v1-limits.json").read_bytes(), 1_800_000_100)
    assert later == Remembered(b"twelve bytes", 1.5, 1200.0, 0.1, 100, False, 30_000, 250_000, 512, 1_800_000_000)


@pytest.mark.parametrize("name", ["compact-v2.swp", "parity-v1.swp", "ax25-v1.kiss", "log-v1.hex"])
def test_what_radios_carry(cli, name):
    data = bytearray((GOLDEN / name).read_bytes())
    if name.startswith("parity"):
        data[100::100] = bytes(byte ^ 1 for byte in data[100::100])
    Path("heard").write_bytes(data)
    assert cli("decode", "heard", "-o", "a.png", "--no-restore")[0] == 0
    assert psnr(Image.open((GOLDEN / name).with_suffix(".png")), Image.open("a.png")) > 55


def test_deep_colour_an_original_and_a_value_range():
    deep = (np.arange(8 * 8 * 3).reshape(8, 8, 3) * 331).astype(">u2")
    assert (stillwire.decode((GOLDEN / "deep-v2.swp").read_bytes()).info["array"] == deep).all()
    original = render(whole(WIRE["original 2"])).original
    assert original[:33] == png(8, 8, 16, 2, [])[:33] and zlib.decompress(original[41:-16]) == b"".join(
        b"\0" + row.tobytes() for row in deep
    )
    assert render(whole(WIRE["float 2"])).descriptor.value_range == (-2, 5)


def test_an_inboxs_file_and_a_cameras_ledger():
    mark = read_mark(GOLDEN / "inbox-v2.png")
    assert (mark.picture, mark.coding, mark.grade.complete, mark.grade.coded_bytes) == ("a" * 32, "cafe", True, 66)
    files = [SimpleNamespace(name=name, size=9, modified_ns=1, changed_ns=1) for name in "abcd"]
    stages = map(Ledger(GOLDEN / "ledger-v1.sent").stage, files)
    assert list(stages) == [Stage.SKIPPED, Stage.PREVIEWED, Stage.DELIVERED, None]


def test_live_video():
    pytest.importorskip("av")
    cursor, decoder = Cursor(WIRE["live 2"]), Vp9Decoder()
    records = [LiveFrame.parse(cursor.sized()) for _ in range(3)]
    assert [record[:2] for record in records] == [(1_800_000_000_000 + 200 * n, not n) for n in range(3)]
    assert psnr(Image.open(GOLDEN / "live-v2.png"), [decoder.decode(record.data) for record in records][-1]) > 40


def test_orb_dct_video():
    decoder = OrbDctDecoder(restore=False)
    images = [decoder.decode(data for name, data in WIRE.items() if name.startswith(f"video {n}")) for n in range(3)]
    assert psnr(Image.open(GOLDEN / "orb-dct-v2.png"), images[-1]) > 55


def test_a_probe_result():
    recording = read_recording(GOLDEN / "probe-v1.jsonl")
    assert recording.losses == bytes([1, 1, 0, 0, 0]) * 4
    assert (recording.channel.loss, recording.channel.burst) == (0.4, 2)


def test_later_versions_are_named_not_misread(cli):
    body = b"\x57\x38" + WIRE["packet"][2:-4]
    with pytest.raises(stillwire.FormatError, match="wire version 3"):
        stillwire.decode([body + zlib.crc32(body).to_bytes(4)])
    Path("later").write_bytes(b"".join(b"S\x02" + each[2:] for each in frames("layered-v1.swp")))
    assert "format version 2" in cli("decode", "later")[2]
    Path("key").write_text("stillwire-key-2:" + "0" * 64)
    assert "version 2 key" in cli("decode", "later", "--key-file", "key")[2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_file_that_passed_through_an_editor(tmp_path, encoding):
    (tmp_path / "key").write_bytes(f" {(GOLDEN / 'v1.key').read_text().strip()}\r\n\r\n".encode(encoding))
    assert read_key(tmp_path / "key") == bytes(range(32))
