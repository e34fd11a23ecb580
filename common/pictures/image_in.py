"""From a file, a PIL image or an array to a picture that looks as it does in a viewer."""

import importlib
import io
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageOps

from ..errors import DamagedImageError, ImageError, StillwireError, UnsupportedImageError, UsageError, reason
from ..quiet import ignoring_warnings
from ..region import region_box
from ..spec import MAX_CODED_BYTES, MAX_PIXELS, MAX_SIDE, Spec
from ..units import show_bytes
from . import colour
from .attachments import pack_low_bits, pack_original
from .image_formats import (
    SIGNATURE_BYTES,
    container_of,
    is_heic,
    looks_like_picture,
    readable_formats,
    reader_name,
    unsupported_name,
)
from .picture import Attached, Change, Descriptor, Picture, pixel_hash
from .readers import pillow
from .readers.conventions import unheeded
from .readers.decoded import Decoded, Wish
from .sources import Source, from_array, held

_THUMBNAIL_SIDE = 320
_SQUARE_ENOUGH, _MOST_ASPECT = 1.01, 100
_SIDEWAYS = (5, 6, 7, 8)
_READABLE = "JPEG, PNG, TIFF, WebP, AVIF, HEIC, BMP, GIF, PNM, FITS, JPEG 2000, JPEG XL"


@dataclass(frozen=True)
class Policy:
    """What the sender's operator decides."""

    max_pixels: int = MAX_PIXELS
    keep_metadata: bool = False
    allow_originals: bool = False
    salvage: bool = False  # send what there is of a damaged file, and with --original any file at all


DEFAULT_POLICY = Policy()


def load(source: Source, spec: Spec, policy: Policy = DEFAULT_POLICY, name: str = "") -> Picture:
    """`name` travels with the picture if it is given."""
    if isinstance(source, str | os.PathLike):
        try:
            with open(source, "rb") as file:
                whole = file if file.seekable() else io.BytesIO(file.read())
                return load_file(whole, os.fsdecode(source), spec, policy, name)
        except (OSError, ValueError) as error:
            if isinstance(error, StillwireError):
                raise
            raise ImageError(f"cannot read {os.fsdecode(source)}: {reason(error)}") from None
    if isinstance(picture := held(source), bytes):
        return load_file(io.BytesIO(picture), "the picture", spec, policy, name)
    if spec.original:
        raise UsageError("that picture was never a file, so it has no original")
    read = partial(pillow.from_image, picture) if isinstance(picture, Image.Image) else partial(_read_array, picture)
    return _guarded(read, "the picture", spec, policy, name)


def load_file(file: BinaryIO, label: str, spec: Spec, policy: Policy, name: str = "") -> Picture:
    start = file.read(SIGNATURE_BYTES)
    if not start:
        raise DamagedImageError(f"{label} is empty")
    is_carried = spec.original and (policy.salvage or container_of(start))
    if not looks_like_picture(start, unsupported_too=True) and not is_carried:
        kind = DamagedImageError if len(start) < SIGNATURE_BYTES and not start.isascii() else ImageError
        raise kind(f"{label} is not an image ({_READABLE})")
    read = partial(_read_file, file, start)
    return (
        _with_original(read, file, label, spec, policy, name)
        if spec.original
        else _guarded(read, label, spec, policy, name)
    )


def _read_file(file: BinaryIO, start: bytes, wish: Wish) -> Decoded:
    if is_heic(start) and "HEIF" not in readable_formats():
        raise UnsupportedImageError("HEIC, without Stillwire's 'heic' extra, stillwire[heic]")
    if name := unsupported_name(start):
        raise UnsupportedImageError(name)
    decoded: Decoded = importlib.import_module(f".readers.{reader_name(start)}", __package__).read(file, wish)
    decoded.changes |= unheeded(file, bool(decoded.info.get("icc_profile")))
    return decoded


def _read_array(array: np.ndarray, wish: Wish) -> Decoded:
    wish.check_size((array.shape[1], array.shape[0]))
    return from_array(array)


def _with_original(
    read: Callable[[Wish], Decoded], file: BinaryIO, label: str, spec: Spec, policy: Policy, name: str
) -> Picture:
    """A file that cannot be shown is still delivered."""
    if not policy.allow_originals:
        raise UsageError("originals hold metadata, so the sender gives them out only with --allow-originals")
    if file.seek(0, os.SEEK_END) >= MAX_CODED_BYTES:
        raise UsageError(f"{label} is over the limit of {show_bytes(MAX_CODED_BYTES)} for an original")
    try:
        picture = _guarded(read, label, spec, policy, name)
    except ImageError as error:
        file.seek(0)
        if isinstance(error, DamagedImageError) and not (policy.salvage or container_of(file.read(SIGNATURE_BYTES))):
            raise
        picture = Picture(Image.new("L", (8, 8), 128), Descriptor(8, 8, "L", name, Change.NO_PREVIEW))
    file.seek(0)
    return replace(picture, attached=Attached.ORIGINAL, attachment=pack_original(file.read()))


def _guarded(read: Callable[[Wish], Decoded], label: str, spec: Spec, policy: Policy, name: str) -> Picture:
    def least_size(size: tuple[int, int]) -> tuple[int, int]:
        return size if spec.region else _sizes(size, spec)[1]

    try:
        with ignoring_warnings():  # odd metadata, and Pillow's own size warning
            wishes = spec.lossless, policy.keep_metadata, policy.salvage
            picture = _prepare(read(Wish(partial(_check_size, label, policy), least_size, *wishes)), spec)
    except UnsupportedImageError as error:
        raise UnsupportedImageError(f"{label} is unsupported: {error}") from None
    except (StillwireError, MemoryError):
        raise
    except Image.DecompressionBombError:
        raise ImageError(f"{label} is over the limit of {policy.max_pixels:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise DamagedImageError(f"{label} is truncated or damaged: its header cannot be read") from None
    except Exception as error:  # the libraries raise many kinds on bad bytes
        raise DamagedImageError(f"{label} is truncated or damaged: {reason(error)}") from None
    return replace(picture, descriptor=replace(picture.descriptor, name=name))


def _check_size(label: str, policy: Policy, size: tuple[int, int]) -> None:
    width, height = size
    if width <= 0 or height <= 0:
        raise ImageError(f"{label} has no pixels")
    if width * height > policy.max_pixels or max(size) > MAX_SIDE:
        limit = f"{policy.max_pixels:,} pixels" if max(size) <= MAX_SIDE else f"{MAX_SIDE:,} pixels a side"
        raise ImageError(f"{label} is {width}×{height}, over the limit of {limit}")


def _prepare(decoded: Decoded, spec: Spec) -> Picture:
    image, changes, info, orientation = decoded.image, decoded.changes, decoded.info, decoded.orientation
    low_bits, stored, whole_pixels = decoded.low_bits if spec.lossless else None, decoded.stored_size or image.size, 0
    if spec.region:
        image, orientation, whole_pixels = _upright(image, orientation), 1, int(np.prod(_sizes(stored, spec)[0]))
        box = region_box(spec.region, image.size)
        changes |= Change.REGION if box != (0, 0, *image.size) else 0
        image, low_bits = image.crop(box), low_bits and _upright(low_bits, decoded.orientation).crop(box)
        stored = image.size
    wanted, coded = _sizes(stored, spec)
    changes |= Change.SIZE if wanted != stored else 0
    if coded != stored:
        image, low_bits = _shrink(image, coded), None
    image, low_bits = _upright(image, orientation), low_bits and _upright(low_bits, orientation)
    profile = info.get("icc_profile") or b""
    if not spec.lossless:
        image, lost = _in_srgb(image, profile)
        changes |= lost
    transparent = info.get("transparency") if image.mode == "I;16" else None
    if transparent is not None and (not spec.lossless or coded != stored):
        changes, transparent = changes | Change.TRANSPARENCY, None
    own_primaries = not profile and "srgb" not in info
    descriptor = Descriptor(
        *image.size,
        image.mode,
        changes=int(changes),
        pixel_hash=pixel_hash(image) if spec.lossless else b"",
        profile=profile if spec.lossless and not changes & Change.COLOUR_SPACE else b"",
        exif=decoded.exif,
        transparent=transparent,
        gamma=info.get("gamma", 0.0) if own_primaries else 0.0,
        chromaticity=_chromaticity(info) if own_primaries else (),
        shown_size=(wanted[::-1] if orientation in _SIDEWAYS else wanted) if coded != wanted else (),
        depth=decoded.depth,
        value_range=decoded.value_range,
        pixel_aspect=_unless_square(decoded.pixel_aspect ** (-1 if decoded.orientation in _SIDEWAYS else 1)),
    )
    attachment = pack_low_bits(image, low_bits) if low_bits else b""
    return Picture(image, descriptor, whole_pixels, Attached.LOW_BITS, attachment, decoded.taken)


def _sizes(stored: tuple[int, int], spec: Spec) -> tuple[tuple[int, int], tuple[int, int]]:
    """As it is to be shown, and as it is to be coded."""
    wanted = _fit(stored, spec.max_side)
    return wanted, _fit(wanted, _THUMBNAIL_SIDE) if spec.thumbnail else wanted


def _unless_square(pixel_aspect: float) -> float:
    return pixel_aspect if _SQUARE_ENOUGH < max(pixel_aspect, 1 / pixel_aspect) <= _MOST_ASPECT else 0.0


def _chromaticity(info: dict[str, Any]) -> tuple[float, ...]:
    values = tuple(info.get("chromaticity", ()))
    return values if len(values) == 8 else ()


def _fit(size: tuple[int, int], side: int) -> tuple[int, int]:
    scale = side / max(size)
    return (max(1, round(size[0] * scale)), max(1, round(size[1] * scale))) if 0 < scale < 1 else size


def _shrink(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    if image.mode != "I;16":
        return image.resize(size, Image.Resampling.LANCZOS, reducing_gap=3.0)
    smaller = np.asarray(image.convert("F").resize(size, Image.Resampling.LANCZOS))
    return Image.fromarray(smaller.round().clip(0, 65535).astype("<u2"))


def _upright(image: Image.Image, orientation: Any) -> Image.Image:
    if orientation not in range(2, 9):
        return image
    # A bare view with just this tag, since Pillow fails on rewriting some cameras' other tags.
    bare = image._new(image.im)
    bare.info = {}
    bare.getexif()[ExifTags.Base.Orientation] = orientation
    return ImageOps.exif_transpose(bare)


def _in_srgb(image: Image.Image, profile: bytes) -> tuple[Image.Image, Change]:
    lost = Change(0)
    if profile:
        try:
            return colour.to_srgb(image, profile), lost
        except ImageError:
            lost = Change.PROFILE
    return image.convert("RGB") if image.mode == "CMYK" else image, lost
