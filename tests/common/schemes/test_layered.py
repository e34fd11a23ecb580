import random

import numpy as np
import pytest
from PIL import Image
from samples import above_flat, photo, same

import stillwire
from stillwire.common.pictures import image_in
from stillwire.common.pictures.picture import MODES, Picture
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.schemes.registry import code, render, shot_packets
from stillwire.common.spec import Spec
from stillwire.common.wire.packet import sort_packets


def plain(packets):
    return stillwire.decode(packets, restore=False)


@pytest.mark.parametrize(("count", "size"), [(16, 128), (16, 1200), (40, 536), (17, 8972), (400, 128), (20_000, 128)])
@pytest.mark.parametrize("loss", [0, 0.35])
def test_any_quarter_shows_the_whole_picture(count, size, loss):
    image = photo((512, 384))
    packets = stillwire.encode(image, count, size, loss=loss)
    assert len(packets) == count
    assert max(map(len, packets)) <= size
    quarter = count // 4
    for subset in (packets[:quarter], packets[-quarter:], random.Random(0).sample(packets, quarter)):
        preview = plain(subset)
        assert preview.size == image.size
        assert above_flat(image, preview) > 3


@pytest.mark.parametrize("restore", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_further_packet_never_makes_it_worse(seed, restore):
    image = photo()
    packets = stillwire.encode(image, 24, 400, loss=0.2)
    random.Random(seed).shuffle(packets)
    qualities = [psnr(image, stillwire.decode(packets[:count], restore=restore)) for count in range(6, 25)]
    assert np.diff(qualities).min() >= (-0.05 if restore else -0.005)  # what the network gains varies
    assert qualities[-1] > qualities[0] + 8


def test_order_duplicates_junk_and_damage_do_not_matter():
    packets = stillwire.encode(photo(), 20, 400)
    kept = packets[3:15]
    flipped = [
        packet[:at] + bytes([packet[at] ^ 16]) + packet[at + 1 :] for at in (0, 1, 4, 9, 200) for packet in packets
    ]
    mess = [*kept, *kept, *flipped, b"", b"junk", packets[0][:-1], *stillwire.encode(photo(mode="L"), 4)]
    random.Random(0).shuffle(mess)
    assert same(plain(map(bytearray, mess)), plain(kept))


def test_four_packets_are_enough():
    image = photo()
    assert above_flat(image, plain(stillwire.encode(image, 4, 128))) > 5


@pytest.mark.parametrize("packets", [[], [b"junk"], slice(-1, None)])
def test_too_little_is_an_error_of_ours(packets):
    with pytest.raises(stillwire.NothingToShowError, match="nothing to show yet"):
        stillwire.decode(stillwire.encode(photo(), 40)[packets] if isinstance(packets, slice) else packets)


@pytest.mark.parametrize("mode", MODES)
def test_lossless_is_exact_through_loss(mode):
    image = photo((97, 61), mode)
    packets = stillwire.encode(image, packet_size=300, lossless=True, loss=0.2)
    received = stillwire.decode(packet for number, packet in enumerate(packets) if number % 8)
    assert same(received, image)
    assert received.info["lossless"]
    assert not stillwire.decode(packets[: len(packets) // 3]).info["lossless"]


@pytest.mark.parametrize("seed", range(12))
def test_lossless_is_exact_for_saturated_colours(seed):
    colours = np.array([(0, 0, 255), (0, 255, 0), (255, 0, 0), (255, 0, 255), (255, 255, 0)], np.uint8)
    cells = colours[np.random.default_rng(seed).integers(0, 5, (24, 24))]
    image = Image.fromarray(cells.repeat(1 + seed % 6, 0).repeat(1 + seed % 6, 1))
    assert same(stillwire.decode(stillwire.encode(image, lossless=True)), image)


def test_a_lossless_shot_nearly_always_completes_at_the_planned_loss():
    packets, rng = stillwire.encode(photo(), lossless=True, loss=0.2, burst=4), random.Random(0)
    trials = (
        [p for p, lost in zip(packets, Channel(0.2, 4).losses(rng), strict=False) if not lost] for _ in range(200)
    )
    assert sum(not sort_packets(survivors)[0].missing for survivors in trials) >= 180


def test_a_wrong_hash_is_caught():
    spec = Spec(lossless=True)
    claimed = image_in.load(photo(), spec).descriptor
    coding = code(Picture(photo().rotate(180), claimed), spec)
    with pytest.raises(stillwire.FormatError, match="hash"):
        plain(shot_packets(coding, spec))


def test_budgets_that_are_too_small():
    for options in ({"packets": 4, "lossless": True}, {"bpp": 0.001}, {"packets": 1, "packet_size": 128, "size": 9}):
        with pytest.raises(stillwire.UsageError, match="too small"):
            stillwire.encode(photo(), **options)


@pytest.mark.parametrize("options", [{"bpp": 1}, {"size": 6144}, {"bpp": 1, "packets": 60}])
def test_bpp_and_size_are_the_coded_picture(options):
    packets = stillwire.encode(photo(), packet_size=400, loss=0.3, **options)
    assert render(sort_packets(packets)[0]).coded_bytes == pytest.approx(6144, rel=0.04)
    assert sum(map(len, packets)) > 6144 / 0.7


def test_max_side_and_determinism():
    first, second = (stillwire.encode(photo(), 8, max_side=64) for _ in range(2))
    assert first == second
    assert plain(first).size == (64, 48)


@pytest.mark.parametrize("size", [(1, 1), (1, 500), (500, 1), (2, 3), (31, 17), (4001, 7)])
@pytest.mark.parametrize("options", [{}, {"packets": 40}])
def test_odd_shapes_look_right_at_the_default_rate(size, options):
    image = photo(size)
    assert psnr(image, stillwire.decode(stillwire.encode(image, **options))) > 30


def test_flat_and_noisy_pictures():
    flat = Image.new("RGB", (300, 200), (128, 128, 128))
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8))
    assert same(stillwire.decode(stillwire.encode(flat, 16)[:4]), flat)
    assert same(stillwire.decode(stillwire.encode(noise, lossless=True)), noise)


@pytest.mark.parametrize("size", [256, 1200])
def test_on_a_slow_link_the_first_tenth_shows_a_preview_and_it_keeps_sharpening(size):
    image, spec = photo((512, 384)), Spec(packet_size=size, single_shot=True, slow_link=True)
    packets = shot_packets(code(image_in.load(image, spec), spec), spec)
    gains = [above_flat(image, plain(packets[: len(packets) * tenths // 10])) for tenths in (1, 3, 5, 10)]
    assert gains[0] > 3
    assert np.diff(gains).min() > 0.5
