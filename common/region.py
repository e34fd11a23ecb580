"""A part of a picture: X,Y,W,H in pixels, or in per cent of its upright size."""

import math
from typing import Any

from . import units
from .errors import UsageError

_EXAMPLE = "write X,Y,W,H as in 100,50,640,480 or 25%,25%,50%,50%"


def parse_region(value: Any) -> str:
    """In the one form that travels in a request."""
    parts = [str(part).strip() for part in (value if isinstance(value, tuple | list) else str(value).split(","))]
    shares = [part.endswith("%") for part in parts]
    if len(parts) != 4 or (
        any(shares) and not all(share or part == "0" for share, part in zip(shares, parts, strict=True))
    ):
        raise UsageError(f"'{value}' is not a region: {_EXAMPLE}")
    if any(shares):
        numbers = [round(100 * units.fraction(part), 4) for part in parts]
    else:
        numbers = [units.whole(part.removesuffix("px")) for part in parts]
    if not numbers[2] or not numbers[3] or max(numbers) >= 1e9:
        raise UsageError(f"'{value}' is a region with no area, or a vast one: {_EXAMPLE}")
    return ",".join(f"{number:.10g}" + "%" * any(shares) for number in numbers)


def region_box(region: str, size: tuple[int, int]) -> tuple[int, int, int, int]:
    """Left, top, right and bottom, cut to the picture."""
    scales = [side / 100 if "%" in region else 1 for side in size] * 2
    x, y, width, height = (
        float(part.rstrip("%")) * scale for part, scale in zip(region.split(","), scales, strict=True)
    )
    left, top = math.floor(x + 1e-6), math.floor(y + 1e-6)
    if left >= size[0] or top >= size[1]:
        raise UsageError(f"the region {region} lies outside the picture, which is {size[0]}×{size[1]}")
    return left, top, min(size[0], max(left + 1, round(x + width))), min(size[1], max(top + 1, round(y + height)))
