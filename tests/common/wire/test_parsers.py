"""Seeded property tests: changed bytes give a result or one of our errors, and valid ones round-trip."""

import io
from contextlib import suppress

import parser_targets
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwire
from stillwire.common.binary import Cursor, varint
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.pictures.picture import Descriptor
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.wire.frame import Kind, frame
from stillwire.common.wire.messages import Data, Query, Request, Status, Want, parse_message
from stillwire.common.wire.path_note import PathNote
from stillwire.common.wire.segments import Acknowledgement, Piece, StreamInfo

SEEDS = parser_targets.seeds()
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=4)
NUMBERS = st.integers(0, 2**32 - 1)
IDS, TOKENS = st.binary(min_size=8, max_size=8), st.binary(max_size=12)
SMALL, RISING = st.integers(0, 2**31 - 1), st.lists(NUMBERS, max_size=8, unique=True).map(sorted)
SECONDS = st.sampled_from((0, 0.25, 7))
REQUEST_FIELDS = IDS, NUMBERS, TOKENS, st.binary(), *[NUMBERS] * 8, *[SECONDS] * 3
NOTES = st.builds(PathNote, SECONDS, SECONDS, NUMBERS, NUMBERS)
ACKNOWLEDGEMENTS = st.builds(
    lambda settled, edges, sizes: Acknowledgement(
        settled, 2**32, tuple(zip(edges[::2], edges[1::2], strict=False)), tuple(sizes)
    ),
    SMALL,
    RISING,
    RISING,
)


@pytest.mark.parametrize("target", SEEDS, ids=lambda target: target.__name__)
@settings(max_examples=250)
@given(choice=st.integers(0, 99), edits=EDITS)
def test_changed_bytes_never_crash_a_parser(target, choice, edits):
    data = SEEDS[target][choice % len(SEEDS[target])]
    for place, removed, added in edits:
        at = int(place**3 * len(data))  # headers come first, and matter most
        data = data[:at] + added + data[at + removed :]
    with suppress(stillwire.StillwireError):
        assert target(data) is None


@pytest.mark.parametrize("target", SEEDS, ids=lambda target: target.__name__)
def test_the_seeds_reach_through_each_parser(target):
    assert target(SEEDS[target][-1 if target is parser_targets.listing else 0]) is None


@given(
    st.one_of(
        st.builds(Request, *REQUEST_FIELDS, st.none(), st.none()),
        st.builds(Request, *REQUEST_FIELDS, ACKNOWLEDGEMENTS, st.none() | NOTES),
        st.builds(
            Piece,
            IDS,
            SMALL,
            NUMBERS,
            NUMBERS,
            st.binary(),
            st.integers(0, 64),
            st.builds(StreamInfo, st.integers(1, 2**28), NUMBERS, NUMBERS, TOKENS),
        ),
        st.builds(Data, IDS, NUMBERS, TOKENS, st.binary()),
        st.builds(Status, IDS, NUMBERS, NUMBERS, NUMBERS, NUMBERS, TOKENS, st.text()),
    )
)
def test_messages_round_trip(message):
    assert parse_message(message.to_bytes()) == message


@given(st.text(max_size=100), st.integers(128, 8972), st.integers(0, 95), st.booleans())
def test_queries_round_trip(name, packet_size, percent, lossless):
    query = Query(Want.NEWEST, name, Spec(packet_size=packet_size, loss=percent / 100, lossless=lossless))
    assert Query.parse(query.to_bytes()) == query


@given(st.lists(st.binary(max_size=40), min_size=9, max_size=9), st.integers(1, 300))
def test_no_junk_between_frames_hides_a_packet(junk, piece):
    class Trickle(io.BytesIO):
        def read1(self, size):
            return self.read(piece)

    data = (parser_targets.GOLDEN / "layered-v1.swp").read_bytes()
    frames = [data[at : at + 128] for at in range(0, 8 * 128, 128)]
    noisy = b"".join(gap + b"S\x01\x00\x50\x57" + each for gap, each in zip(junk, [*frames, b""], strict=True))
    assert [packet.number for packet in PacketReader(None).read(Trickle(noisy))] == list(range(8))


@pytest.mark.parametrize("size", [(0, 5), (10**5, 10**5), (2**21, 1), (2**50, 2**50)])
def test_claims_about_size_are_refused_before_memory_is_spent(size):
    with pytest.raises(stillwire.FormatError, match="outside the limit"):
        render(None, varint(*size, 1, 0, 0, 1, 9, 9))


def test_other_claims_are_bounded_too():
    with pytest.raises(stillwire.FormatError, match="larger than allowed"):
        Descriptor.read(Cursor(Descriptor(1, 1, "L", profile=bytes(20 << 20)).to_bytes()))
    with pytest.raises(stillwire.NothingToShowError):
        stillwire.decode([frame(Kind.PICTURE, bytes(7) + varint(2**20, 2**20, 4000) + bytes(8000))])
