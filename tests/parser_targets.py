"""Each parser that we wrote, as a function of bytes that may raise StillwireError and nothing else.

The property tests call these, and so does fuzz.py.
"""

import io
import json
import math
import zlib
from contextlib import suppress
from pathlib import Path

from virtual_link import OnePicture, World

from stillwire import StillwireError, UsageError
from stillwire.common import units
from stillwire.common.binary import Cursor, sized
from stillwire.common.errors import FormatError
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.j2k.codec import decompress
from stillwire.common.j2k.embedded import EmbeddedStream, noise_level
from stillwire.common.j2k.layout import Layout
from stillwire.common.links.address import parse_target
from stillwire.common.protection.erasure import Level
from stillwire.common.protection.traces import one_shot_spec, parse_recording
from stillwire.common.references.reference import Reference
from stillwire.common.region import parse_region
from stillwire.common.schemes.predicted import Basis
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec, parse_scheme
from stillwire.common.system.datagrams import Peer
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.orb_dct.syntax import read_header
from stillwire.common.wire.listing import read_listing
from stillwire.common.wire.messages import Query, Request, parse_message, parse_notice
from stillwire.common.wire.offer import Offer
from stillwire.common.wire.packet import Identity, Packet, Received, parse_packet
from stillwire.common.wire.segments import Piece, StreamInfo, symbol_bytes
from stillwire.common.wire.stream import PartialStream
from stillwire.receiver.storage.part_file import parse_part
from stillwire.receiver.storage.route_memory import parse_route
from stillwire.receiver.video.live_assembly import LiveAssembly
from stillwire.sender.transfer.tokens import Tokens

GOLDEN = Path(__file__).parent / "golden"
_SOURCE = OnePicture(3000, Spec())
_SEPARATOR = b"\xfe\xed\xfa\xce"


def _with_checksum(data):
    """So that changed bytes get past the CRC, as a hostile sender's would."""
    return data + zlib.crc32(data).to_bytes(4)


def _small_only(descriptor):
    if max(descriptor.width * descriptor.height, math.prod(descriptor.shown_size)) > 40_000:
        raise FormatError("too slow to fuzz")


def wire(data):
    """Into both cores, with a valid token and transfer id."""
    datagram, world = _with_checksum(data), World(source=_SOURCE)
    parse_notice(data)
    world.core.receive(datagram, Peer(world.address), 0)
    message = parse_message(datagram)
    if isinstance(message, Offer):
        assert parse_message(message.to_bytes()) == message
    elif isinstance(message, Request):
        token = Tokens(b"secret", clock=lambda: 1000).issue(world.address)
        for step in range(3):
            request = message._replace(
                token=token, serial=message.serial // 2 + step, reached=message.reached // 2 + 3 * step
            )
            world.core.receive(request.to_bytes(), Peer(world.address), step / 10)
            world.core.poll(step / 10)
        Query.parse(message.query)
    else:
        download = world.fetch()
        download.poll(0)
        download.receive(Piece(download.id, 0, 0xCAFE, 0, b"start", info=StreamInfo(6000)), 50, 0.05, 0.05)
        download.receive(message, len(datagram), 0.1, 0.1)
        download.poll(1)


def packets(data):
    """A header, then payloads between separators: through the level table, the descriptor and a scheme."""
    first, *others = data.split(_SEPARATOR)[:12]
    packet = parse_packet(_with_checksum(first))
    if packet.identity.needed > 300:
        return
    received, size = Received(packet.identity), len(packet.payload)
    received.add(packet)
    for other in filter(None, others):
        received.add(Packet(packet.identity, other[0], other[1:].ljust(size, b"\0")[:size]))
    render(received, admit=_small_only)


def prefix(data):
    render(None, data, admit=_small_only)


def predicted(data):
    (stream := PartialStream(1, len(data))).add(0, data)
    render(stream, admit=_small_only, predictor=Basis((Reference.at(GOLDEN / "reference-v1.ref"),)))


def stored(data):
    parse_route(data, 1_800_000_000)
    part, _ = parse_part(data)
    render(part.stream, admit=_small_only)


def codestream(data):
    layout = Layout(40, 30, "RGB", 3, block_bits=3)
    for known in (
        None,
        [(0, len(data) // 2), (len(data) // 2 + 3, max(len(data), len(data) // 2 + 3))][: 1 + (len(data) > 8)],
    ):
        stream = EmbeddedStream(layout, 3, data, known)
        noise_level(layout, stream.blocks)
        decompress(stream.codestream(), layout)


def listing(data):
    with suppress(StillwireError):
        read_listing(None, data)
    packed = zlib.compress(data)[:127]
    received = Received(Identity(7, 1, 1, Level(1, 128), 128))
    received.add(Packet(received.identity, 0, (bytes([len(packed)]) + packed).ljust(128, b"\0")))
    read_listing(received, b"")


def packet_file(data):
    for key in (None, bytes(32)):
        reader = PacketReader(key)
        list(reader.read(io.BytesIO(data)))
        reader.why_empty()


def video_packet(data):
    if math.prod(read_header(packet := _with_checksum(data))[0].geometry[:2]) < 40_000:
        OrbDctDecoder().decode([packet])


def live_stream(data):
    assembly, width = LiveAssembly(200), symbol_bytes(200)
    for start in range(0, len(data), width):
        assembly.accept(Piece(b"transfer", start, 1, start, data[start : start + width], info=StreamInfo(1)))


def trace(data):
    channel = parse_recording(data).channel
    assert 0 <= channel.loss <= 1 and channel.burst >= 1


def typed_values(data):
    text = data.decode(errors="replace")
    readers = (units.fraction, units.byte_count, units.bit_rate, units.seconds, units.whole, parse_target, parse_region)
    for read in (*readers, lambda value: one_shot_spec(**parse_scheme(value))):
        with suppress(UsageError):
            read(text)


def seeds():
    """Valid inputs for each target, from the golden samples."""
    samples = json.loads((GOLDEN / "wire-v1.json").read_text())
    newer = json.loads((GOLDEN / "wire-v2.json").read_text())
    noted = json.loads((GOLDEN / "wire-v2-path.json").read_text())
    noted["offer"] = json.loads((GOLDEN / "wire-v2-accounts.json").read_text())["noted offer"]
    referring = json.loads((GOLDEN / "references-v1.json").read_text())
    noted["referring"] = referring["offer"]
    files = [path.read_bytes() for path in sorted(GOLDEN.glob("*.swp"))]
    captures = [(GOLDEN / name).read_bytes() for name in ("ax25-v1.kiss", "log-v1.hex")]
    pictures = []
    for data in files:
        if data[:2] == b"S\1" and (found := list(PacketReader(None).read(io.BytesIO(data)))):
            header = data[4 : int.from_bytes(data[2:4])]
            for kept in (found[1:11], found[2::2][:10]):
                pictures.append(_SEPARATOR.join([header, *(bytes([p.number]) + p.payload for p in kept)]))
    return {
        wire: [bytes.fromhex(samples[name])[:-4] for name in ("request", "data", "status")]
        + [bytes.fromhex(newer[name])[:-4] for name in ("request", "segment", "first segment", "repair", "offer")]
        + [bytes.fromhex(text)[:-4] for text in noted.values()],
        video_packet: [bytes.fromhex(text)[:-4] for name, text in newer.items() if name.startswith("video")],
        live_stream: [sized(Cursor(bytes.fromhex(newer["live"])).sized())],
        stored: [(GOLDEN / name).read_bytes() for name in ("part-v1.part", "route-v1.json", "route-v1-limits.json")],
        packets: pictures,
        predicted: [bytes.fromhex(referring["stream 1"])],
        prefix: [bytes.fromhex(text) for text in (samples["prefix"], newer["original"], newer["float"])],
        codestream: [bytes.fromhex(samples["embedded"])],
        listing: [bytes.fromhex(samples["listing"]), b"\5a.png\7\1"],
        packet_file: [data[:600] for data in files + captures],
        trace: [
            b"lost\r\n0,1,1\r\n",
            "0 1".encode("utf-16"),
            (GOLDEN / "probe-v1.jsonl").read_bytes(),
            b'{"version":1,"sent":9,"loss":0.2}',
        ],
        typed_values: [b"1.5 MB", b"20%", b"[::1]:7420/a", b"100kbit/s", b"orb:descriptions=4,copies=2"],
    }
