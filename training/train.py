"""Train the restoration network and write the weights that common/pictures/restoration.py runs.

python training/train.py PHOTO... --mode RGB --minutes 35 -o common/pictures/weights/colour.npz
"""

import argparse
import random
import time

import numpy as np
import torch
from examples import SIDE, make_examples
from torch.nn import functional

PATCH, BATCH = 96, 16
# Colours, and channels at half and quarter size. Grey decodes faster, so its network must be smaller.
WIDTHS = {"RGB": (3, 20, 40), "L": (1, 16, 32)}
# Learning in opponent colours, chroma amplified, is better conditioned than in RGB.
OPPONENT = torch.tensor([[1, 1, 1], [3, 0, -3], [1.5, -3, 1.5]]) / 3


class Network(torch.nn.Module):
    def __init__(self, mode):
        super().__init__()
        self.colours, fine, coarse = WIDTHS[mode]
        self.shapes = {  # name: (outputs, inputs, kernel side)
            "head": (fine, 4 * self.colours, 3),
            "before": (fine, fine, 3),
            "down": (coarse, 4 * fine, 1),
            **{f"deep{i}": (coarse, coarse, 3) for i in range(4)},
            "up": (4 * fine, coarse, 1),
            "after": (fine, fine, 3),
            "tail": (4 * self.colours, fine, 3),
        }
        self.weights, self.biases = torch.nn.ParameterDict(), torch.nn.ParameterDict()
        for name, (outputs, inputs, side) in self.shapes.items():
            fan_in = inputs * side * side
            gain = {"tail": 0.0, "deep1": 0.3, "deep3": 0.3}.get(name, 1.0)
            self.weights[name] = torch.randn(outputs, fan_in) * gain / fan_in**0.5
            self.biases[name] = torch.zeros(outputs)
        self.level_bias = torch.nn.Parameter(torch.zeros(fine))

    def kernel(self, name):
        outputs, inputs, side = self.shapes[name]
        kernel = self.weights[name].view(outputs, inputs, side, side)
        if name == "head":  # blind to the local mean of each colour
            kernel = kernel.view(outputs, self.colours, -1)
            kernel = kernel - kernel.mean(2, keepdim=True)
            kernel = torch.einsum("ock,cd->odk", kernel, OPPONENT) if self.colours == 3 else kernel
        if name == "tail":
            kernel = kernel * 0.1
        return kernel.reshape(outputs, inputs, side, side)

    def layer(self, name, features):
        return functional.conv2d(features, self.kernel(name), self.biases[name], padding=self.shapes[name][2] // 2)

    def forward(self, coded, level):
        """The correction to add to `coded`. The network sees and answers in quantiser steps."""
        level = level.view(-1, 1, 1, 1)
        planes = functional.pad(functional.pixel_unshuffle((coded - 128) / 2**level, 2), (1,) * 4, "replicate")
        fine = functional.conv2d(planes, self.kernel("head"), self.biases["head"])
        fine = fine + self.level_bias.view(1, -1, 1, 1) * (level - 4)
        with torch.autocast("cpu", torch.bfloat16):
            fine = fine.to(torch.bfloat16, memory_format=torch.channels_last).relu()
            fine = self.layer("before", fine).relu()
            coarse = self.layer("down", functional.pixel_unshuffle(fine, 2))
            for first, second in (("deep0", "deep1"), ("deep2", "deep3")):
                coarse = coarse + self.layer(second, self.layer(first, coarse).relu())
            fine = fine + functional.pixel_shuffle(self.layer("up", coarse), 2)
            correction = self.layer("tail", self.layer("after", fine).relu())
        return functional.pixel_shuffle(correction.float(), 2) * 2**level

    def export(self, path):
        arrays = {"level_bias": self.level_bias}
        for name in self.shapes:
            arrays[name], arrays[f"{name}_bias"] = self.kernel(name), self.biases[name]
        np.savez_compressed(path, **{name: value.detach().numpy() for name, value in arrays.items()})


def batch(examples, rng):
    clean, coded, levels, weights = zip(*rng.choices(examples, k=BATCH), strict=True)
    # Multiples of 4 keep the patch in phase with the wavelet, as tiles are when restoring.
    corners = [[rng.randrange(0, SIDE - PATCH + 1, 4) for _ in "yx"] for _ in clean]

    def patches(pictures):
        cut = [p[y : y + PATCH, x : x + PATCH] for p, (y, x) in zip(pictures, corners, strict=True)]
        return torch.from_numpy(np.stack(cut)).permute(0, 3, 1, 2).float()

    return patches(clean), patches(coded), torch.tensor(levels), torch.tensor(weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", nargs="+")
    parser.add_argument("--mode", choices=WIDTHS, default="RGB")
    parser.add_argument("--minutes", type=float, default=35)
    parser.add_argument("--crops", type=int, default=3000)
    parser.add_argument("-o", "--output", required=True)
    args = parser.parse_args()
    torch.manual_seed(0)
    rng = random.Random(0)
    examples = make_examples(args.photos, args.crops, args.mode, seed=0)
    network = Network(args.mode)
    inner = [weight for name, weight in network.weights.items() if name not in ("head", "tail")]
    outer = [p for p in network.parameters() if all(p is not weight for weight in inner)]
    rates = {
        torch.optim.Muon(inner, weight_decay=0.02): 0.006,
        torch.optim.AdamW(outer, betas=(0.9, 0.99), weight_decay=0): 0.002,
    }
    start, step, before, after = time.monotonic(), 0, 0.0, 0.0
    while (progress := (time.monotonic() - start) / 60 / args.minutes) < 1:
        step += 1
        clean, coded, levels, weights = batch(examples, rng)
        restored = coded + network(coded, levels)
        loss = ((restored - clean).square().mean((1, 2, 3)) * weights).mean()
        network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
        for optimiser, rate in rates.items():
            optimiser.param_groups[0]["lr"] = rate * min(step / 200, 1 - progress)
            optimiser.step()
        before += ((coded - clean).square().mean((1, 2, 3)) * weights).mean().item()
        after += loss.item()
        if step % 1000 == 0:
            print(f"step {step}, {progress:.0%}: {10 * np.log10(before / after):.3f} dB", flush=True)
            before = after = 0.0
            network.export(args.output)
    network.export(args.output)


if __name__ == "__main__":
    main()
