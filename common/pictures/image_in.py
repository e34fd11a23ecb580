"""From a file, a PIL image or an array to a picture that looks as it does in a viewer."""

import os
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from ..errors import DamagedImageError, ImageError, StillwireError, reason
from ..quiet import ignoring_warnings
from ..region import region_box
from ..spec import MAX_PIXELS, MAX_SIDE, Spec
from . import colour
from .image_formats import (
    SIGNATURE_BYTES,
    is_heic,
    looks_like_picture,
    readable_formats,
    stored_depth,
)
from .picture import Change, Descriptor, Picture, pixel_hash

Source = str | os.PathLike[str] | Image.Image | np.ndarray

_THUMBNAIL_SIDE = 320
_SIDEWAYS = (5, 6, 7, 8)
# In a TIFF file these sit among the camera's tags, but they describe the file's own layout.
_LAYOUT_TAGS = frozenset({*range(254, 270), 273, 274, *range(277, 282), 284, *range(317, 348), 530, 34675, 700})


@dataclass(frozen=True)
class Policy:
    """What the sender's operator decides."""

    max_pixels: int = MAX_PIXELS
    keep_metadata: bool = False


DEFAULT_POLICY = Policy()


def load(source: Source, spec: Spec, policy: Policy = DEFAULT_POLICY, name: str = "") -> Picture:
    """`name` travels with the picture if it is given."""
    if isinstance(source, np.ndarray):
        source = image_from_array(source)
    if isinstance(source, Image.Image):
        return _guarded(source, None, "the picture", spec, policy, name)
    if not isinstance(source, str | os.PathLike):
        raise ImageError(f"a picture must be a path, a PIL image or a NumPy array, not {type(source).__name__}")
    try:
        with open(source, "rb") as file:
            return load_file(file, os.fsdecode(source), spec, policy, name)
    except (OSError, ValueError) as error:
        if isinstance(error, StillwireError):
            raise
        raise ImageError(f"cannot read {os.fsdecode(source)}: {reason(error)}") from None


def load_file(file: BinaryIO, label: str, spec: Spec, policy: Policy, name: str = "") -> Picture:
    start = file.read(SIGNATURE_BYTES)
    file.seek(0)
    if not start:
        raise DamagedImageError(f"{label} is empty")
    if is_heic(start) and "HEIF" not in readable_formats():
        raise ImageError(f"{label} is a HEIC picture: install Stillwire with its 'heic' extra, stillwire[heic]")
    if not looks_like_picture(start):
        kind = DamagedImageError if len(start) < SIGNATURE_BYTES and not start.isascii() else ImageError
        raise kind(f"{label} is not an image (JPEG, PNG, TIFF, WebP, AVIF, HEIC, BMP, GIF, PNM, JPEG 2000)")
    return _guarded(None, file, label, spec, policy, name)


def image_from_array(array: np.ndarray) -> Image.Image:
    if not isinstance(array, np.ndarray) or array.dtype.kind != "u" or array.dtype.itemsize > 2:
        kind = getattr(array, "dtype", type(array).__name__)
        raise ImageError(f"an array must be uint8 or uint16, not {kind}: scale it and use astype")
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if not array.size or not (array.ndim == 2 or (array.ndim == 3 and array.shape[2] <= 4)):
        raise ImageError(f"an array must be H×W, or H×W×C with 1 to 4 channels, not {array.shape}")
    if array.dtype.itemsize == 1:
        return Image.fromarray(np.array(array, order="C"))
    if array.ndim == 2:
        return Image.fromarray(np.array(array, "<u2", order="C"))
    image = Image.fromarray(np.ascontiguousarray(array >> 8, np.uint8))
    image.info["bit_depth"] = 16
    return image


def _guarded(
    image: Image.Image | None, file: BinaryIO | None, label: str, spec: Spec, policy: Policy, name: str
) -> Picture:
    try:
        with ignoring_warnings():  # odd metadata, and Pillow's own size warning
            if image is None:
                assert file
                image = Image.open(file, formats=readable_formats())
            _check_size(image.size, label, policy)
            picture = _prepare(image, file, spec, policy)
    except StillwireError:
        raise
    except Image.DecompressionBombError:
        raise ImageError(f"{label} is over the limit of {policy.max_pixels:,} pixels") from None
    except Image.UnidentifiedImageError:
        raise DamagedImageError(f"{label} is truncated or damaged: its header cannot be read") from None
    except Exception as error:  # Pillow's plugins raise many kinds on bad bytes
        raise DamagedImageError(f"{label} is truncated or damaged: {reason(error)}") from None
    return replace(picture, descriptor=replace(picture.descriptor, name=name))


def _check_size(size: tuple[int, int], label: str, policy: Policy) -> None:
    width, height = size
    if not width * height:
        raise ImageError(f"{label} has no pixels")
    if width * height > policy.max_pixels or max(size) > MAX_SIDE:
        limit = f"{policy.max_pixels:,} pixels" if max(size) <= MAX_SIDE else f"{MAX_SIDE:,} pixels a side"
        raise ImageError(f"{label} is {width}×{height}, over the limit of {limit}")


def _prepare(image: Image.Image, file: BinaryIO | None, spec: Spec, policy: Policy) -> Picture:
    """An image that came with no `file` is the caller's, and is left unchanged."""
    changes = Change(0)
    depth = image.info.get("bit_depth", 8)
    source_file = file or getattr(image, "fp", None)
    if isinstance(image, ImageFile.ImageFile) and source_file and (file or image.tile):
        depth = stored_depth(image, source_file)
    if image.format != "MPO" and getattr(image, "is_animated", False):  # an MPO's others are previews or depth
        changes |= Change.FRAMES
    stored, whole_pixels = image.size, 0
    wanted = _fit(stored, spec.max_side)
    coded = _fit(wanted, _THUMBNAIL_SIDE) if spec.thumbnail else wanted
    if file and coded != stored and not spec.region:
        image.draft(None, coded)
    exif = _camera_metadata(image) if policy.keep_metadata else b""
    image.load()
    info = {str(key): value for key, value in image.info.items()}
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    image, lost = _plain_mode(image, depth, file, spec.lossless)
    changes |= lost
    if spec.region:
        whole_pixels, image, orientation = wanted[0] * wanted[1], _upright(image, orientation), 1
        whole, image = image.size, image.crop(region_box(spec.region, image.size))
        changes |= Change.REGION if image.size != whole else 0
        stored, wanted = image.size, _fit(image.size, spec.max_side)
        coded = _fit(wanted, _THUMBNAIL_SIDE) if spec.thumbnail else wanted
    if wanted != stored:
        changes |= Change.SIZE
    if coded != stored:
        image = _shrink(image, coded)
    image = _upright(image, orientation)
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
        exif=exif,
        transparent=transparent,
        gamma=info.get("gamma", 0.0) if own_primaries else 0.0,
        chromaticity=_chromaticity(info) if own_primaries else (),
        shown_size=(wanted[::-1] if orientation in _SIDEWAYS else wanted) if coded != wanted else (),
    )
    return Picture(image, descriptor, whole_pixels)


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


def _plain_mode(image: Image.Image, depth: int, file: BinaryIO | None, exact: bool) -> tuple[Image.Image, Change]:
    """In one of the modes that are coded."""
    if image.mode.startswith("I") or image.mode == "F":
        return _sixteen_bit(image)
    lost = Change.DEPTH if depth > 8 else Change(0)
    key = image.info.get("transparency")
    if key is not None and image.mode in ("L", "RGB") and depth != 8:
        return _keyed_alpha(image, key, depth, file), lost
    if image.mode in ("1", "L", "La"):
        mode = "L" if key is None and image.mode != "La" else "LA"
    elif image.mode in ("LA", "RGBA", "CMYK"):
        mode = image.mode
    else:
        mode = "RGBA" if image.has_transparency_data else "RGB"
    if image.mode in ("LAB", "YCbCr", "HSV") and exact:
        lost |= Change.COLOUR_SPACE
    return image if mode == image.mode else image.convert(mode), lost


def _sixteen_bit(image: Image.Image) -> tuple[Image.Image, Change]:
    if image.mode == "I;16":
        return image, Change(0)
    values = np.asarray(image)
    finite = values[np.isfinite(values)] if image.mode == "F" else values
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if image.mode != "F" and low >= 0 and high <= 65535:
        return Image.fromarray(values.astype("<u2")), Change(0)
    scaled = (np.nan_to_num(values, nan=low, posinf=high, neginf=low).astype(float) - low) / (high - low or 1)
    return Image.fromarray((scaled * 65535).round().astype("<u2")), Change.RANGE


def _keyed_alpha(image: Image.Image, key: Any, depth: int, file: BinaryIO | None) -> Image.Image:
    """A PNG's transparent colour is given at the file's depth, but Pillow has rescaled the pixels."""
    pixels = np.atleast_3d(np.asarray(image))
    if depth < 8:
        clear = pixels == key * (255 // ((1 << depth) - 1))
    else:
        clear = pixels == np.array(key) >> 8
        if file:  # read again as little-endian, which yields the low bytes
            file.seek(0)
            low = Image.open(file, formats=["PNG"])
            low.tile = [tile._replace(args="RGB;16L") for tile in low.tile]
            clear &= np.asarray(low) == np.array(key) & 0xFF
    return Image.fromarray(np.dstack([pixels, np.where(clear.all(axis=2), 0, 255).astype(np.uint8)]))


def _in_srgb(image: Image.Image, profile: bytes) -> tuple[Image.Image, Change]:
    lost = Change(0)
    if profile:
        try:
            return colour.to_srgb(image, profile), lost
        except ImageError:
            lost = Change.PROFILE
    return image.convert("RGB") if image.mode == "CMYK" else image, lost


def _camera_metadata(image: Image.Image) -> bytes:
    source, kept = image.getexif(), Image.Exif()
    for tag, value in source.items():
        if tag in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
            bulky = (ExifTags.IFD.MakerNote, ExifTags.IFD.Interop)
            kept[tag] = {key: item for key, item in source.get_ifd(tag).items() if key not in bulky}
        elif tag not in _LAYOUT_TAGS:
            kept[tag] = value
    return kept.tobytes() if kept else b""
