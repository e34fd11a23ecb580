"""How far a picture is from the clean one. None of these rewards detail that is not in its right place."""

import torch
from torch.nn import functional

TO_YCC = torch.tensor([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
# By scale, the finest first: the weight of the mean over luma's windows, of the worst of them, and of chroma's mean.
SCALES = ((0.04, 0.04, 0.0), (0.25, 0.04, 0.04), (0.55, 0.06, 0.12), (0.3, 0.03, 0.12))
FLAT_VARIANCE = 60.0
SQUARED_SHARE, EASY = 0.25, 1e-3


def squared_error(pictures, clean):
    return (pictures - clean).square().mean((1, 2, 3)) + 1


def dissimilarity(pictures, clean):
    """As in MS-SSIM: in each window, the error's energy over that of the two pictures."""
    ours, theirs, total = pictures - 128, clean - 128, EASY
    if clean.shape[1] == 3:
        ours, theirs = ((TO_YCC @ each.contiguous().flatten(2)).view(each.shape) for each in (ours, theirs))
    for mean_weight, worst_weight, chroma_weight in SCALES:
        x, y = (ours, theirs) if chroma_weight else (ours[:, :1], theirs[:, :1])
        ours, theirs = halved(ours), halved(theirs)
        mean_x, mean_y = (windows(each[:, : x.shape[1]]) for each in (ours, theirs))
        energy, error = windows(halved(x * x + y * y)), windows(halved((x - y).square()))
        unlike = (error - 0.9 * (mean_x - mean_y).square()) / (energy - mean_x**2 - mean_y**2 + FLAT_VARIANCE)
        luma, chroma = unlike[:, 0], unlike[:, 1:]
        total = total + mean_weight * luma.mean((1, 2))
        total = total + worst_weight * (luma.square().square().mean((1, 2)) + 1e-12) ** 0.25
        if chroma.numel():
            total = total + chroma_weight * chroma.mean((1, 2, 3))
    return total


def halved(planes):
    return functional.avg_pool2d(planes, 2)


def windows(halves):
    """Means over 4×4 positions, from those over 2×2."""
    return functional.avg_pool2d(halves, 2, 1)


def remaining(restored, coded, clean, weighted):
    """The share of each picture's damage that restoring leaves."""
    squared = squared_error(restored, clean) / squared_error(coded, clean)
    if not weighted:
        return squared
    return SQUARED_SHARE * squared + (1 - SQUARED_SHARE) * dissimilarity(restored, clean) / dissimilarity(coded, clean)
