"""Trains the small networks of the orb-dct scheme, on pans and zooms over the photographs that come with PyWavelets."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import pywt.data
from PIL import Image

from stillwire.common.spec import Spec
from stillwire.common.video.orb_dct import network
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.orb_dct.encoder import OrbDctEncoder
from stillwire.common.video.orb_dct.geometry import to_planes

SIZE, FRAMES, FACTORS = (192, 160), 8, (4, 6, 8, 12, 16, 25)
STEPS, BATCH, LEARNING_RATE = 6000, 2048, 3e-3


def clips(rng):
    for photograph in map(Image.fromarray, (pywt.data.camera(), pywt.data.ascent(), pywt.data.aero())):
        for scale in (0.5, 0.8, 1.2, 1.7):
            corner, velocity = rng.uniform(20, 490 - scale * SIZE[0], 2), rng.normal(0, 0.6 * scale, 2)
            places = (corner + number * velocity for number in range(FRAMES))
            boxes = ((x, y, x + scale * SIZE[0], y + scale * SIZE[1]) for x, y in places)
            yield [photograph.resize(SIZE, Image.Resampling.BICUBIC, box).convert("RGB") for box in boxes]


def examples(rng):
    """For each network, rows of eight decoded and eight original pixels."""
    found = defaultdict(list)
    for clip in clips(rng):
        for transform in ("plain", "orb"):
            for factor in FACTORS:
                spec = Spec.from_keywords(scheme="orb-dct", transform=transform, factor=factor)
                encoder, decoder = OrbDctEncoder(spec, 8000), OrbDctDecoder(restore=False)
                for image in clip:
                    decoder.decode(encoder.encode(image, 0, 2, 0))
                    pair = (plane.reshape(-1, network.WINDOW) for plane in (decoder.shown[0], to_planes(image)[0]))
                    found[network.network_name(transform == "orb", factor)].append(np.hstack([*pair]))
    return {name: (np.vstack(rows) - np.float32(128)) / 128 for name, rows in found.items()}


def train(rows, rng):
    """From the best linear filter, by back-propagation with Adam."""
    inputs, wanted = np.hsplit(rows, 2)
    into = rng.normal(0, 2, (network.WINDOW, network.HIDDEN))
    weights = {
        "shortcut": np.linalg.lstsq(inputs, wanted, rcond=None)[0].astype(float),
        "into": into - into.mean(axis=0),
        "out_of": np.zeros((network.HIDDEN, network.WINDOW)),
        "hidden_bias": np.zeros(network.HIDDEN),
        "bias": np.zeros(network.WINDOW),
    }
    means, squares = ({name: 0 * value for name, value in weights.items()} for _ in range(2))
    for step in range(1, STEPS + 1):
        x, y = np.hsplit(rows[rng.integers(len(rows), size=BATCH)], 2)
        hidden, error = np.tanh(x @ weights["into"] + weights["hidden_bias"]), network.apply(weights, x) - y
        back = error @ weights["out_of"].T * (1 - hidden**2)
        slopes = {"shortcut": x.T @ error, "out_of": hidden.T @ error, "bias": error.sum(0), "into": x.T @ back}
        for name, slope in (slopes | {"hidden_bias": back.sum(0)}).items():
            means[name] += 0.1 * (slope - means[name])
            squares[name] += 0.001 * (slope**2 - squares[name])
            speed = LEARNING_RATE * (1 - step / STEPS) * (10 if name == "into" else 0.3)
            weights[name] -= speed * means[name] / (np.sqrt(squares[name] / (1 - 0.999**step)) + 1e-12)
    before, after = (np.mean((each - wanted) ** 2) for each in (inputs, network.apply(weights, inputs)))
    print(f"{10 * np.log10(before / after):.2f} dB on its own examples")
    return weights


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, required=True)
    output, rng = parser.parse_args().output, np.random.default_rng(0)
    trained = {name: train(rows, rng) for name, rows in examples(rng).items()}
    np.savez_compressed(
        output, **{f"{name}.{part}": each[part].astype("f4") for name, each in trained.items() for part in each}
    )


if __name__ == "__main__":
    main()
