"""Coding for the eye."""

import io
import json
import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image, ImageDraw
from samples import photo, same

import stillwire
from stillwire.common.binary import Cursor
from stillwire.common.errors import NothingToShowError
from stillwire.common.j2k.codec import compress, decompress
from stillwire.common.j2k.embedded import EmbeddedStream, finest_planes
from stillwire.common.j2k.layout import Layout, natural_levels
from stillwire.common.looks import masking
from stillwire.common.looks.carrier import amplified, carrier_layout, from_carrier, to_carrier
from stillwire.common.looks.weighting import unweigh, weigh
from stillwire.common.looks.weights import MAP_OFFSET, Weights
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import from_planes, psnr
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.layered_stream import Head
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.wire.stream import PartialStream


def coded(image, size, tune="looks", earlier=()):
    return code_in_order(image_in.load(image, spec := Spec(size=size, tune=tune)), spec, earlier)


def shown(stream, *known):
    partial = PartialStream(1, len(stream))
    for start, end in known or [(0, len(stream))]:
        partial.add(start, stream[start:end])
    return render(partial)


def half_smooth():
    """Soft waves on the left, and the same under coarse grain on the right."""
    waves = 128 + 6 * np.sin(np.arange(256) / 2)[:, None] * np.sin(np.arange(256) / 3)
    waves[:, 128:] += np.random.default_rng(0).normal(0, 30, (64, 32)).repeat(4, 0).repeat(4, 1)
    return Image.fromarray(waves.clip(0, 255).round().astype(np.uint8))


@given(arrays(np.float32, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=st.floats(-1.75, 1.75, width=32)))
def test_a_map_survives_packing(wanted):
    assert np.abs(masking.unpack(masking.pack(wanted), wanted.shape[::-1]) - wanted).max() < 0.18


@given(st.integers(64, 200), st.integers(64, 200), st.sampled_from(["L", "RGB"]), st.sampled_from([0, 30]))
def test_the_stage_alone_loses_next_to_nothing(width, height, mode, cells):
    image, plain = photo((width, height), mode), Layout(width, height, mode, natural_levels(width, height))
    weights, coded_map, bands = weigh(image, plain.levels, cells)
    carrier = to_carrier(bands, plain, 2)
    assert carrier.size == (carrier_layout(plain).width, carrier_layout(plain).height)
    masking_map = masking.unpack(coded_map, weights.grid) if cells else None
    layout = amplified(carrier_layout(plain), 2)
    stream = EmbeddedStream(layout, 1, compress(carrier, carrier_layout(plain), [None]))
    bands = from_carrier(decompress(stream.codestream(), layout), plain, 2, finest_planes(layout, stream.blocks))
    assert psnr(image, from_planes(unweigh(bands, plain.levels, weights.turns, masking_map), mode)) > 48


def test_bytes_move_from_texture_to_smooth_areas():
    image, left, right = half_smooth(), (0, 0, 96, 256), (160, 0, 256, 256)
    looks, plain = (shown(coded(image, 3000, tune).stream).image for tune in ("looks", "psnr"))
    assert psnr(image.crop(left), looks.crop(left)) > psnr(image.crop(left), plain.crop(left)) + 2
    assert psnr(image.crop(right), looks.crop(right)) < psnr(image.crop(right), plain.crop(right))


@pytest.mark.parametrize("size", [64, 300, 1000, 1500, 1600, 3000, 20_000])
def test_the_weights_fit_in_the_budget_and_shrink_with_it(size):
    looks, plain = (coded(photo((400, 300)), size, tune).stream for tune in ("looks", "psnr"))
    assert len(looks) <= size + len(Head.read(Cursor(plain)).to_bytes()) + 2
    map_bytes = Head.read(Cursor(looks)).weights.map_bytes
    assert bool(map_bytes) == (size > 1500) and map_bytes < size / 25


def test_what_gains_nothing_is_coded_as_ever():
    diagram = Image.new("RGB", (300, 200), "white")
    ImageDraw.Draw(diagram).text((5, 5), "Pump 2: 4.1 bar\n" * 12, "black")
    for image in (diagram, photo(mode="RGBA"), photo(mode="LA"), photo(mode="I;16"), photo((63, 200))):
        assert coded(image, 3000).stream == coded(image, 3000, "psnr").stream
    for keywords in ({"lossless": True}, {"scheme": "orb"}, {"bpp": 5}):
        assert stillwire.encode(photo(), tune="looks", **keywords) == stillwire.encode(photo(), **keywords)


@pytest.mark.parametrize("seed", range(6))
def test_a_larger_budget_starts_with_the_smaller_ones_bytes(seed):
    rng = random.Random(seed)
    image, sizes = photo((320, 240), rng.choice(["L", "RGB"])), [rng.randrange(300, 3000)]
    stream = coded(image, sizes[0]).stream
    for _ in range(2):
        sizes.append(round(sizes[-1] * rng.uniform(1.3, 4)))
        longer = coded(image, sizes[-1], earlier=sizes[:-1])
        assert longer.stream.startswith(stream) and len(stream) in longer.earlier_ends
        stream = longer.stream


def test_the_first_preview_needs_no_map_and_nothing_behind_a_hole_in_it_is_shown():
    stream = coded(image := photo((400, 300)), 6000).stream
    (cursor := Cursor(stream)), Head.read(cursor)
    at = cursor.position + MAP_OFFSET
    qualities = [psnr(image, shown(stream, (0, end)).image) for end in (160, 500, 1500, 4000, 6100)]
    assert qualities == sorted(qualities)
    holed = shown(stream, (0, at + 3), (at + 4, len(stream)))
    assert not holed.complete and same(holed.image, shown(stream, (0, at)).image)
    with pytest.raises(NothingToShowError):
        shown(stream, (0, cursor.position - 1))


def test_one_way_it_sharpens_with_each_share_of_the_packets():
    packets = stillwire.encode(image := photo((400, 300)), packets=40, packet_size=255, loss=0.3, tune="looks")
    qualities = [psnr(image, stillwire.decode(packets[-count:], restore=False)) for count in (15, 28, 40)]
    assert 18 < qualities[0] < qualities[1] <= qualities[2]


def test_a_later_version_of_the_weights_is_named():
    with pytest.raises(stillwire.FormatError, match="version 2"):
        Weights.read(Cursor(b"\2" + Weights(bytes(3)).to_bytes()[1:]))
    with pytest.raises(stillwire.UsageError, match="looks or psnr"):
        stillwire.encode(photo(), tune="eye")


@pytest.mark.parametrize(
    ("flags", "tune"),
    [
        *((flags, "looks") for flags in ([], ["--mode=tcp"], ["--mode=hybrid"], ["--no-repair"])),
        (["-o=a.jp2", "--tune=looks"], "looks"),
        *((flags, "psnr") for flags in (["--tune=psnr"], ["-o=a.jp2"], ["--record=heard"], ["--lossless"])),
    ],
)
def test_get(cli, served, flags, tune):
    status, out, _ = cli("get", f"{served}/photo.png", "--json", *flags)
    assert (status, (report := json.loads(out))["tune"]) == (0, tune)
    assert psnr(photo(), Image.open(io.BytesIO(Path(report["path"]).read_bytes()))) > 25


async def test_the_api_weights_only_when_asked_and_regions_too(sender):
    target, box = f"127.0.0.1:{sender.port}/photo.png", (50, 40, 200, 140)
    assert (await stillwire.fetch(target))._rendered.tune == "psnr"
    region = await stillwire.fetch(target, tune="looks", region="50,40,150,100", size=2000)
    assert region._rendered.tune == "looks" and psnr(photo().crop(box), region.image) > 25


async def test_put_weights_and_the_other_tune_is_not_sent_again(folder, tmp_path, spawn):
    async with stillwire.Sender(port=0, inbox=tmp_path / "in") as inbox:
        to = f"127.0.0.1:{inbox.port}"
        assert await spawn("put", folder, "--to", to, "--name=a").ended() == 0
        await stillwire.put(folder, to, name="looks", tune="looks")
        first = (saved := tmp_path / "in/a/photo.png").read_bytes()
        await stillwire.put(folder, to, name="a", bpp=1)
    assert saved.read_bytes() == first and same(Image.open(saved), Image.open(tmp_path / "in/looks/photo.png"))
