"""Pairs of clean and JPEG 2000-coded pictures for the restoration network."""

import random
import string

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

from stillwire.common.j2k.codec import compress, decompress
from stillwire.common.j2k.embedded import EmbeddedStream, finest_planes, noise_level, single_layer
from stillwire.common.j2k.layout import Layout
from stillwire.common.looks import masking
from stillwire.common.looks.carrier import amplified, carrier_layout, from_carrier, to_carrier
from stillwire.common.looks.stage import noise_in
from stillwire.common.looks.weighting import unweigh, weigh
from stillwire.common.pictures.planes import from_planes

SIDE = 384
RATES = ((0.05, 0.18), (0.2, 0.45), (0.5, 0.9), (1.0, 2.2))  # bits per pixel: one version from each range
CELLS = (0, 36, *[144] * 8)  # of the masking map


def load_photographs(paths):
    """Each photograph at a few scales. Shrinking large ones hides their own JPEG artefacts."""
    photographs = []
    for path in paths:
        photo = Image.open(path).convert("RGB")
        short = min(photo.size)
        for side in (400, 460, 760, 1000):
            scale = min(1.0, side / short)
            size = (max(SIDE, round(photo.width * scale)), max(SIDE, round(photo.height * scale)))
            photographs.append(photo.resize(size, Image.Resampling.LANCZOS))
    return photographs


def photo_crop(photographs, rng):
    """The most detailed of a few crops, since sky and blur teach little."""

    def crop():
        photo = rng.choice(photographs)
        x, y = rng.randint(0, photo.width - SIDE), rng.randint(0, photo.height - SIDE)
        return photo.crop((x, y, x + SIDE, y + SIDE))

    def detail(candidate):
        return np.abs(np.diff(np.asarray(candidate.convert("L"), np.float32))).mean()

    picture = max((crop() for _ in range(rng.choice((1, 2, 3)))), key=detail)
    picture = picture.transpose(rng.choice(list(Image.Transpose)))
    if rng.random() < 0.4:
        picture = picture.filter(ImageFilter.UnsharpMask(rng.uniform(0.6, 1.5), rng.randint(30, 120), 0))
    pixels = np.asarray(picture, np.float32)
    grey = pixels.mean(axis=2, keepdims=True)
    pixels = (grey + (pixels - grey) * rng.uniform(0.4, 1.1)) * rng.uniform(0.8, 1.25)
    if rng.random() < 0.3:
        pixels = pixels[..., rng.sample(range(3), 3)]
    if rng.random() < 0.5:
        grain = np.random.default_rng(rng.getrandbits(32))
        pixels += grain.normal(0, rng.expovariate(1 / 1.5), (SIDE, SIDE, rng.choice((1, 1, 3))))
    return Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8))


def drawing(rng):
    """Text, boxes and lines, as in screenshots and diagrams."""

    def colour():
        shade = rng.choice((0, 30, 240, 255))
        return (shade,) * 3 if rng.random() < 0.5 else tuple(rng.randrange(256) for _ in range(3))

    scale = rng.choice((1, 2))
    side = SIDE * scale
    picture = Image.new("RGB", (side, side), colour())
    pen = ImageDraw.Draw(picture)
    for _ in range(rng.randint(5, 50)):
        x, y = rng.randrange(-40, side), rng.randrange(-40, side)
        box = (x, y, x + rng.randrange(side // 2), y + rng.randrange(side // 2))
        shape = rng.choice((pen.rectangle, pen.rectangle, pen.ellipse))
        shape(box, fill=rng.choice((None, colour())), outline=colour(), width=rng.randint(1, 3))
        if rng.random() < 0.3:
            pen.line([rng.randrange(side) for _ in range(4)], fill=colour(), width=rng.randint(1, 4))
    for _ in range(rng.randint(1, 10)):
        lines = ("".join(rng.choices(string.ascii_letters + " " * 12, k=40)) for _ in range(rng.randint(1, 8)))
        font = ImageFont.load_default(rng.randint(9, 26) * scale)
        pen.text((rng.randrange(-60, side), rng.randrange(side)), "\n".join(lines), colour(), font)
    return picture.reduce(scale)


def coded_versions(picture, weighted, rng):
    """(decoded picture, masking map at half size, noise level) at each of the rates."""
    plain = layout = Layout(SIDE, SIDE, picture.mode, 5)
    masking_map, half = None, np.zeros((SIDE // 2, SIDE // 2), np.float16)
    if weighted:
        weights, coded_map, bands = weigh(picture, plain.levels, rng.choice(CELLS))
        weights = weights._replace(precision=1)
        picture, layout = to_carrier(bands, plain, weights.precision), carrier_layout(plain)
        if coded_map:
            masking_map = masking.unpack(coded_map, weights.grid)
            half = masking.stretched(masking_map, half.shape).astype(np.float16)
    ends = [round(rng.uniform(*limits) * SIDE * SIDE / 8) for limits in RATES]
    growth = list(EmbeddedStream(layout, len(ends), compress(picture, layout, ends)).growth())
    layout = amplified(layout, weights.precision) if weighted else layout
    for last in range(len(ends)):
        blocks = {number: block for layer, number, block in growth if layer <= last}
        decoded, level = decompress(single_layer(layout, blocks), layout), noise_level(layout, blocks)
        if weighted:
            bands = from_carrier(decoded, plain, weights.precision, finest_planes(layout, blocks))
            decoded = from_planes(unweigh(bands, plain.levels, weights.turns, masking_map), plain.mode)
            level = noise_in(level, weights, masking_map).level
        yield decoded, half[..., None], level


def make_examples(paths, count, mode, seed):
    """Those that are not weighted, and those that are. Each is (clean, coded, map, noise level, importance)."""
    rng = random.Random(seed)
    photographs = load_photographs(paths)
    examples = [], []
    for number in range(count):
        weighted = number % 2
        drawn = rng.random() < (0.04 if weighted else 0.12)
        picture = drawing(rng) if drawn else photo_crop(photographs, rng)
        if rng.random() < 0.08 or mode == "L":
            picture = picture.convert("L")
        clean = np.atleast_3d(picture.convert(mode))
        for version, half, level in coded_versions(picture, weighted, rng):
            if level > 1:
                coded = np.atleast_3d(version.convert(mode))
                examples[weighted].append((clean, coded, half, level, 0.3 if drawn else 1.0))
    return examples
