"""Colour profiles, and how to show what a screen cannot show directly."""

import io

import numpy as np
from PIL import Image, ImageCms

from ..errors import ImageError


def to_srgb(image: Image.Image, profile: bytes) -> Image.Image:
    """Grey stays grey, and alpha is kept."""
    colour = image.convert(image.mode[:-1]) if image.mode in ("LA", "RGBA") else image
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        intent = ImageCms.Intent.RELATIVE_COLORIMETRIC
        flags = ImageCms.Flags.BLACKPOINTCOMPENSATION
        converted = ImageCms.profileToProfile(colour, source, target, intent, "RGB", flags=flags)
    except (ImageCms.PyCMSError, OSError, ValueError):
        converted = None
    if converted is None:
        raise ImageError("the colour profile cannot be applied")
    if colour.mode == "L":
        converted = converted.convert("L")
    if colour is not image:
        converted.putalpha(image.getchannel("A"))
    converted.info = {}
    return converted


def for_display(image: Image.Image) -> Image.Image:
    """8-bit sRGB. A 16-bit picture is stretched from its darkest to its brightest level."""
    if image.mode == "I;16":
        levels = np.asarray(image)
        low, high = int(levels.min()), int(levels.max())
        table = (np.arange(1 << 16) - low) * 255 / (high - low) if high > low else np.arange(1 << 16) / 257
        return Image.fromarray(table.round().clip(0, 255).astype(np.uint8)[levels])
    if profile := image.info.get("icc_profile"):
        try:
            return to_srgb(image, profile)
        except ImageError:
            pass  # viewers ignore a broken profile too
    return image.convert("RGB") if image.mode == "CMYK" else image


def flatten(image: Image.Image) -> Image.Image:
    """Without alpha, over white."""
    if image.mode not in ("LA", "RGBA"):
        return image
    flat = Image.new(image.mode[:-1], image.size, "white")
    flat.paste(image.convert(flat.mode), mask=image.getchannel("A"))
    return flat
