"""The restoration network, as common/pictures/restoration.py runs it."""

import numpy as np
import torch
from torch.nn import functional

# Colours, and channels at a half, a quarter and an eighth of the size. Grey decodes faster, so it must be smaller.
WIDTHS = {"RGB": (3, 20, 40, 48), "L": (1, 16, 32, 32)}
# Learning in opponent colours, chroma amplified, is better conditioned than in RGB.
OPPONENT = torch.tensor([[1, 1, 1], [3, 0, -3], [1.5, -3, 1.5]]) / 3
OWN_LAYERS = ("head", "tail")  # each tune has these to itself, and all biases


class Network(torch.nn.Module):
    def __init__(self, mode):
        super().__init__()
        self.colours, fine, middle, coarse = WIDTHS[mode]
        self.shapes = {  # name: (outputs, inputs, kernel side)
            "head": (fine, 4 * self.colours, 3),
            "before": (fine, fine, 3),
            "down": (middle, 4 * fine, 1),
            **{f"deep{i}": (middle, middle, 3) for i in range(4)},
            "lower": (coarse, 4 * middle, 1),
            **{f"wide{i}": (coarse, coarse, 3) for i in range(2)},
            "raise": (4 * middle, coarse, 1),
            "up": (4 * fine, middle, 1),
            "after": (fine, fine, 3),
            "tail": (4 * self.colours, fine, 3),
        }
        self.weights, self.biases = torch.nn.ParameterDict(), torch.nn.ParameterDict()
        for name, (outputs, inputs, side) in self.shapes.items():
            fan_in = inputs * side * side
            gain = {"tail": 0.0, "deep1": 0.3, "deep3": 0.3, "wide1": 0.3, "raise": 0.3}.get(name, 1.0)
            weight = torch.randn(outputs, fan_in) * gain / fan_in**0.5
            self.weights[name] = weight.repeat(2, 1, 1) if name in OWN_LAYERS else weight
            self.biases[name] = torch.zeros(2, outputs)
        self.level_bias = torch.nn.Parameter(torch.zeros(2, fine))
        self.masking_bias = torch.nn.Parameter(torch.zeros(fine))

    def kernel(self, name, weighted):
        outputs, inputs, side = self.shapes[name]
        kernel = self.weights[name][weighted] if name in OWN_LAYERS else self.weights[name]
        if name == "head":  # blind to the local mean of each colour
            kernel = kernel.view(outputs, self.colours, -1)
            kernel = kernel - kernel.mean(2, keepdim=True)
            kernel = torch.einsum("ock,cd->odk", kernel, OPPONENT) if self.colours == 3 else kernel
        if name == "tail":
            kernel = kernel * 0.1
        return kernel.reshape(outputs, inputs, side, side)

    def forward(self, coded, level, masking, weighted):
        """The correction to add to `coded`. It sees and answers in quantiser steps. `masking` is at half size."""

        def layer(name, features, padding=None):
            padding = self.shapes[name][2] // 2 if padding is None else padding
            features = features.contiguous(memory_format=torch.channels_last)
            return functional.conv2d(features, self.kernel(name, weighted), self.biases[name][weighted], 1, padding)

        def halved(name, features):
            kernel = self.kernel(name, weighted).view(self.shapes[name][0], -1, 2, 2)
            return functional.conv2d(features, kernel, self.biases[name][weighted], 2)

        def block(first, second, features):
            return features + layer(second, layer(first, features).relu())

        level = level.view(-1, 1, 1, 1)
        planes = functional.pad(functional.pixel_unshuffle((coded - 128) / 2**level, 2), (1,) * 4, "replicate")
        fine = layer("head", planes, 0) + self.level_bias[weighted].view(1, -1, 1, 1) * (level - 4)
        if weighted:
            fine = fine + self.masking_bias.view(1, -1, 1, 1) * masking
        fine = layer("before", fine.relu()).relu()
        middle = block("deep0", "deep1", halved("down", fine))
        coarse = block("wide0", "wide1", halved("lower", middle))
        middle = block("deep2", "deep3", middle + functional.pixel_shuffle(layer("raise", coarse), 2))
        fine = fine + functional.pixel_shuffle(layer("up", middle), 2)
        return functional.pixel_shuffle(layer("tail", layer("after", fine).relu()), 2) * 2**level

    def export(self, path):
        arrays = {"level_bias": self.level_bias, "masking_bias": self.masking_bias}
        for name in self.shapes:
            kernels = [self.kernel(name, weighted) for weighted in range(2 if name in OWN_LAYERS else 1)]
            arrays[name], arrays[f"{name}_bias"] = torch.stack(kernels), self.biases[name]
        np.savez_compressed(path, **{name: value.detach().numpy() for name, value in arrays.items()})
