"""The thesis's network (4.5): eight pixels in, eight out, three tanh units, and shortcuts from input to output.

Descriptions are quantised apart, so interleaving them leaves a ripple, which it takes out of the brightness.
"""

from functools import cache
from importlib.resources import files

import numpy as np

from .quantiser import FACTORS
from .syntax import Header

WINDOW, HIDDEN = 8, 3
FACTOR_BANDS = (6, 12)  # there is a network for factors up to each of these, and one for those above

Weights = dict[str, np.ndarray]


def network_name(orb: bool, factor: int) -> str:
    return f"{'orb' if orb else 'plain'}{int(np.searchsorted(FACTOR_BANDS, factor))}"


def apply(weights: Weights, windows: np.ndarray) -> np.ndarray:
    """To rows of eight values from -1 to 1."""
    hidden = np.tanh(windows @ weights["into"] + weights["hidden_bias"])
    return windows @ weights["shortcut"] + hidden @ weights["out_of"] + weights["bias"]


def restore(luma: np.ndarray, header: Header) -> np.ndarray:
    """Along each direction in which descriptions are interleaved."""
    weights, values = _weights(network_name(header.orb, FACTORS[header.usual_factor])), (luma - np.float32(128)) / 128
    values = apply(weights, values.reshape(-1, WINDOW)).reshape(luma.shape)
    if header.geometry.descriptions == 4:
        values = apply(weights, values.T.reshape(-1, WINDOW)).reshape(luma.shape[::-1]).T
    return (128 * values + 128).round().clip(0, 255).astype(np.uint8)


@cache
def _weights(name: str) -> Weights:
    with files(__package__).joinpath("networks.npz").open("rb") as file, np.load(file) as stored:
        return {key.partition(".")[2]: stored[key] for key in stored.files if key.startswith(f"{name}.")}
