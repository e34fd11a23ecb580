"""Scores of how a picture looks, and the bytes that another codec needs for the same scores."""

import io

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from ssimulacra2.ssimulacra2 import compute_ssimulacra2

from stillwire.common.pictures.planes import psnr

MEASURES = ("SSIMULACRA2", "MS-SSIM", "PSNR")
QUALITIES = {"AVIF": (0, 8, 18, 30, 45, 62, 78), "JPEG": (1, 6, 12, 25, 50, 80), "WEBP": (0, 5, 20, 50, 85)}
_SCALE_WEIGHTS, _C1, _C2 = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333), (0.01 * 255) ** 2, (0.03 * 255) ** 2


def ms_ssim(original, received):
    """Of the luma, in dB (Wang, Simoncelli and Bovik 2003)."""

    def local(plane):
        return gaussian_filter(plane, 1.5, radius=5)[5:-5, 5:-5]

    def halved(plane):
        height, width = (side // 2 for side in plane.shape)
        return plane[: 2 * height, : 2 * width].reshape(height, 2, width, 2).mean(axis=(1, 3))

    x, y = (np.asarray(each.convert("RGB")) @ (0.299, 0.587, 0.114) for each in (original, received))
    product = 1.0
    for weight in _SCALE_WEIGHTS:
        mean_x, mean_y = local(x), local(y)
        squares, cross = mean_x**2 + mean_y**2, mean_x * mean_y
        similar = (2 * (local(x * y) - cross) + _C2) / (local(x * x + y * y) - squares + _C2)
        if weight == _SCALE_WEIGHTS[-1]:
            similar *= (2 * cross + _C1) / (squares + _C1)
        product *= max(0.0, similar.mean()) ** weight
        x, y = halved(x), halved(y)
    return -10 * np.log10(max(1e-10, 1 - product))


def scores(original, received):
    files = io.BytesIO(), io.BytesIO()
    for image, file in zip((original, received := received.convert(original.mode)), files, strict=True):
        image.save(file, "BMP")
    return compute_ssimulacra2(*files), ms_ssim(original, received), psnr(original, received)


def coded_by(codec, image, quality):
    """(bytes, picture), with Pillow's defaults. Of AVIF, only the coded data is counted."""
    image.save(file := io.BytesIO(), codec, quality=quality)
    data = file.getvalue()
    return len(data) - (data.index(b"mdat") + 4 if codec == "AVIF" else 0), Image.open(file).convert(image.mode)


def curve(image, codec, qualities=None):
    """A row for each quality: bytes, then the scores."""
    coded = (coded_by(codec, image, quality) for quality in qualities or QUALITIES[codec])
    return np.array([(size, *scores(image, picture)) for size, picture in coded])


def bytes_over(rows, reference):
    """Each row's bytes over those that `reference` needs for each of its scores. Its ends are continued straight."""
    ratios, logs = np.empty((len(rows), len(MEASURES))), np.log(reference[:, 0])
    for measure, (ours, theirs) in enumerate(zip(np.transpose(rows)[1:], reference.T[1:], strict=True)):
        upper = np.searchsorted(np.maximum.accumulate(theirs), ours).clip(1, len(theirs) - 1)
        share = (ours - theirs[upper - 1]) / (theirs[upper] - theirs[upper - 1])
        ratios[:, measure] = np.transpose(rows)[0] / np.exp(logs[upper - 1] + share * (logs[upper] - logs[upper - 1]))
    return ratios


def geometric_mean(ratios, axis=0):
    return np.exp(np.log(ratios).mean(axis=axis))
