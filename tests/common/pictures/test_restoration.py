import time

import numpy as np
import pytest
from PIL import Image, ImageDraw
from samples import photo, same

import stillwire
from stillwire.common.pictures import restoration
from stillwire.common.pictures.picture import Noise
from stillwire.common.pictures.planes import psnr
from stillwire.common.spec import SCHEME_OPTIONS


def gain(image, **options):
    packets = stillwire.encode(image, loss=0, **options)
    return psnr(image, stillwire.decode(packets)) - psnr(image, stillwire.decode(packets, restore=False))


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("scheme", SCHEME_OPTIONS)
def test_it_improves_a_photograph(mode, scheme):
    assert gain(photo((322, 243), mode), bpp=0.6, scheme=scheme) > 0.05


@pytest.mark.parametrize("bpp", [0.25, 1, 4])
def test_it_does_not_harm_a_diagram_or_noise(bpp):
    diagram = Image.new("RGB", (300, 200), "white")
    pen = ImageDraw.Draw(diagram)
    for step in range(10):
        pen.rectangle((10 + 25 * step, 190 - 15 * step, 30 + 25 * step, 190), "navy", "red")
        pen.text((5, 12 * step), f"Row {step}: the quick brown fox", "black")
    noise = Image.fromarray(np.random.default_rng(0).integers(0, 256, (128, 128, 3), np.uint8))
    assert min(gain(diagram, bpp=bpp), gain(noise, bpp=bpp)) > -0.05


def test_tiles_leave_no_seam(monkeypatch):
    image = stillwire.decode(stillwire.encode(photo(), bpp=0.4), restore=False)
    whole = np.asarray(restoration.restore(image, Noise(5)), int)
    monkeypatch.setattr(restoration, "_TILE", 64)
    tiled = np.asarray(restoration.restore(image, Noise(5)), int)
    assert np.abs(tiled - whole).mean() < 0.1 * np.abs(whole - np.asarray(image)).mean()


def test_alpha_and_sixteen_bits_are_left_alone():
    image, deep = photo(mode="RGBA"), photo(mode="I;16")
    restored = restoration.restore(image, Noise(5))
    assert same(restored.getchannel("A"), image.getchannel("A"))
    assert not same(restored, image)
    assert same(restoration.restore(deep, Noise(5)), deep)


def test_it_stops_at_its_deadline():
    with pytest.raises(restoration.OutOfTime):
        restoration.restore(photo(), Noise(5), time.time() - 1)
