"""Any picture as a frame to code: 8-bit RGB, cut and shrunk as asked."""

from dataclasses import replace
from typing import NamedTuple

from PIL import Image

from ..pictures import colour
from ..pictures.picture import Picture
from ..spec import ORB_DCT, Spec


class _Needs(NamedTuple):
    usual_side: int  # coding must keep up with the camera
    most_side: int
    least_bpp: float  # below this, fewer frames are better than poorer ones
    most_bpp: float


_VP9, _ORB_DCT = _Needs(1280, 2160, 0.013, 0.5), _Needs(352, 1024, 0.1, 1.0)
_LEAST_BYTES = 200


def frame_spec(spec: Spec) -> Spec:
    needs = _ORB_DCT if spec.scheme == ORB_DCT else _VP9
    return Spec(max_side=min(spec.max_side or needs.usual_side, needs.most_side), region=spec.region)


def as_frame(picture: Picture) -> Image.Image:
    image = colour.flatten(colour.for_display(picture.image))
    return image if image.mode == "RGB" else image.convert("RGB")


def budget_limits(spec: Spec, size: tuple[int, int]) -> tuple[int, int]:
    """The fewest bytes that make a frame worth sending, and the most that one gets."""
    pixels, needs = size[0] * size[1], _ORB_DCT if spec.scheme == ORB_DCT else _VP9
    most = (spec if spec.size or spec.bpp else replace(spec, bpp=needs.most_bpp)).coded_size(pixels)
    return min(most, max(_LEAST_BYTES, round(needs.least_bpp * pixels / 8))), most
