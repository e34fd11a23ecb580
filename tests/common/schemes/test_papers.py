"""The papers' schemes."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import above_flat, photo, same

import stillwire
from stillwire.common.binary import Cursor
from stillwire.common.j2k.layout import HH, HL, LH, LL, Layout
from stillwire.common.j2k.wavelet import analyse
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes import golomb
from stillwire.common.schemes.codeblock import owners
from stillwire.common.schemes.concealment import conceal
from stillwire.common.schemes.orb_transform import prefilter
from stillwire.common.schemes.registry import code, render
from stillwire.common.schemes.scatter import deal
from stillwire.common.spec import SCHEME_OPTIONS, Spec
from stillwire.common.wire.packet import sort_packets

PAPERS = list(SCHEME_OPTIONS)[1:]
EVERY_OPTION = [
    (scheme, {name: value}) for scheme in PAPERS for name, values in SCHEME_OPTIONS[scheme].items() for value in values
]
GREY = photo((256, 256), "L")


def quality(packets, image=GREY):
    return psnr(image, stillwire.decode(packets, restore=False))


@pytest.mark.parametrize(("scheme", "options"), EVERY_OPTION, ids=str)
def test_each_option_decodes_from_any_subset(scheme, options):
    image = photo((131, 97))
    packets = stillwire.encode(image, 16, 300, scheme, **options)
    assert len(packets) <= 16
    assert max(map(len, packets)) <= 300
    assert above_flat(image, stillwire.decode(packets)) > 8
    some = random.Random(0).sample(packets, len(packets) // 2)
    assert quality(packets, image) > quality(some, image)
    assert same(stillwire.decode(some, restore=False), stillwire.decode(some[::-1] * 2, restore=False))
    assert {stillwire.decode([packet], restore=False).size for packet in packets[::5]} == {image.size}


@pytest.mark.parametrize("scheme", PAPERS)
@pytest.mark.parametrize(
    ("size", "mode"),
    [((1, 1), "RGB"), ((1, 40), "L"), ((41, 1), "RGB"), ((3, 2), "LA"), ((37, 23), "RGBA"), ((48, 31), "I;16")],
)
def test_any_shape_and_mode(scheme, size, mode):
    image = photo(size, mode)
    options = {"descriptions": 4} if scheme in ("polyphase", "orb") and size[0] % 2 else {}
    packets = stillwire.encode(image, scheme=scheme, **options)
    received = stillwire.decode(packets)
    assert (received.size, received.mode) == (size, mode)
    assert psnr(image, received) > 30
    assert stillwire.decode(packets[-1:]).size == size


@pytest.mark.parametrize("scheme", PAPERS)
@pytest.mark.parametrize(("count", "size"), [(4, 8972), (200, 128)])
def test_few_large_and_many_small_packets(scheme, count, size):
    packets = stillwire.encode(GREY, count, size, scheme)
    assert max(map(len, packets)) <= size
    assert quality(packets) > 28


def test_polyphase_concealment_ranks_as_in_the_paper():
    scores = {
        conceal: quality(stillwire.encode(GREY, 16, 536, "polyphase", conceal=conceal)[::2])
        for conceal in ("zero", "duplicate", "optimal")
    }
    assert scores["zero"] + 5 < scores["duplicate"] < scores["optimal"] - 0.2
    for method in ("unified", "scenes", "textures", "image"):
        assert quality(stillwire.encode(GREY, 16, 536, "polyphase", correlation=method)[::2]) > scores["duplicate"]


@pytest.mark.parametrize("scheme", ["polyphase", "orb"])
def test_one_of_four_descriptions_gives_the_whole_picture(scheme):
    packets = stillwire.encode(GREY, 16, 536, scheme, descriptions=4)
    assert min(above_flat(GREY, stillwire.decode(packets[d::4])) for d in range(4)) > 10


def test_the_orb_prefilter_is_the_least_squares_solution():
    row = np.random.default_rng(0).normal(size=64)
    for parity in (0, 1):
        interpolation = np.array([[max(0, 1 - abs(x - parity - 2 * n) / 2) for n in range(32)] for x in range(64)])
        dense = np.linalg.lstsq(interpolation, row, rcond=None)[0]
        assert prefilter(row[None, None], 2, 0.0)[0, 0, parity::2][6:-6] == pytest.approx(dense[6:-6], abs=1e-3)


def test_orb_beats_plain_with_one_description():
    orb, plain = (stillwire.encode(GREY, 8, 1200, "orb", transform=name) for name in ("orb", "plain"))
    assert quality(orb[::2]) > quality(plain[::2]) + 0.3


def test_orb_shows_the_mean_where_a_whole_set_is_lost():
    picture = np.asarray(stillwire.decode(stillwire.encode(GREY, 32, 300, "orb")[:1], restore=False))
    assert np.abs(picture[200:, 200:] - np.asarray(GREY).mean()).max() < 1


def test_codeblocks_are_dealt_in_a_checkerboard():
    layout = Layout(256, 256, "L", 2, block_bits=5)
    owner, band = owners(layout, 2), layout.bands[-1]
    grid = np.reshape([owner[number] for number in band.blocks], (4, 4))
    assert (grid[1:] != grid[:-1]).all() and (grid[:, 1:] != grid[:, :-1]).all()
    assert not owner.keys() & set(layout.bands[0].blocks)


def test_codeblock_levels_trade_side_for_central_quality():
    few, many = (stillwire.encode(GREY, 2, 2000, "codeblock", levels=levels) for levels in (2, 5))
    assert quality(few[:1]) > quality(many[:1]) + 2
    assert quality(many) > quality(few)


def test_searched_allocation_moves_a_packet_to_the_description_that_needs_it():
    levels = np.random.default_rng(0).normal(128, 30, (64, 1)) * np.ones((64, 64))
    levels += np.random.default_rng(1).normal(0, 20, (64, 64)) * (np.arange(64) % 2 - 0.5)
    gains = []
    for image in (Image.fromarray(each.clip(0, 255).astype(np.uint8)) for each in (levels, levels.T, np.asarray(GREY))):
        equal, searched = (
            quality(stillwire.encode(image, 5, 400, "codeblock", levels=4, allocation=how), image)
            for how in ("equal", "searched")
        )
        gains.append(searched - equal)
    assert min(gains) >= 0 and max(gains) > 0.02


def test_scatter_groups_keep_their_shape_and_fill_packets_evenly():
    bands = {band.orientation: band for band in Layout(128, 128, "L", 1).bands}
    vectors, columns, blocks = deal(bands[HL], "vector", 7), deal(bands[LH], "vector", 7), deal(bands[LL], "block", 7)
    assert (vectors[:, 0::4] == vectors[:, 3::4]).all()
    assert (columns[0::4] == columns[3::4]).all()
    assert (blocks[0::2, 0::2] == blocks[1::2, 1::2]).all()
    counts = np.bincount(deal(bands[HH], "single", 7).ravel())
    assert counts.max() < 1.05 * counts.min()


def test_scatter_concealment_beats_zero_filling():
    warped, zero = (quality(stillwire.encode(GREY, 20, 600, "scatter", conceal=how)[2:]) for how in ("warped", "zero"))
    assert warped > zero + 5


def test_warping_places_an_edge_better():
    edge = np.tile(np.where(np.arange(64) < 32, -80.0, 80.0), (1, 64, 1))
    truth, errors = analyse(edge, 1), []
    for warp in (True, False):
        known = {key: np.ones(band.shape, bool) for key, band in truth.items()}
        known[1, LL][0, 10, 15] = False
        damaged = {key: band * known[key] for key, band in truth.items()}
        conceal(damaged, known, 16, warp)
        errors.append(np.abs(damaged[1, LL] - truth[1, LL]).max())
    assert errors[0] < 0.7 * errors[1]


@given(st.lists(st.one_of(st.just(0), st.integers(-3, 3), st.integers(-(2**22), 2**22)), max_size=200))
def test_golomb_round_trip(values):
    data = golomb.write(array := np.array(values, np.float32))
    assert len(data) == golomb.coded_length(array)
    assert golomb.read(Cursor(data), len(values)).tolist() == values


@pytest.mark.parametrize("scheme", PAPERS)
def test_hybrid_quality_rises_with_the_tcp_share(scheme):
    qualities = []
    for share in (0, 0.5, 1):
        spec = Spec(scheme, packet_size=400, bpp=1.0, tcp_share=share)
        coding = code(image_in.load(GREY, spec), spec)
        survivors = [packet for number, packet in enumerate(coding.packets(range(coding.shot))) if number % 3]
        qualities.append(psnr(GREY, render(next(iter(sort_packets(survivors)), None), coding.prefix).image))
    assert np.diff(qualities).min() > 0.5


def test_plain_repetition_sends_each_packet_twice():
    packets = stillwire.encode(GREY, 16, 400, "orb", copies=2)
    assert len(packets) == 16
    assert packets[:8] == packets[8:]
