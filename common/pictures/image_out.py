"""A received picture as a file, in the format of its extension."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image, PngImagePlugin

from ..errors import ImageError, UsageError, reason
from ..system.files import atomic, write_new
from . import colour, jp2
from .capture_time import set_date
from .deep_out import deep_file
from .file_names import relative_path
from .picture import MODES, Descriptor, Rendered


@dataclass(frozen=True)
class _Format:
    name: str
    modes: tuple[str, ...]
    exact: bool = True
    holds_profile: bool = True
    options: tuple[tuple[str, Any], ...] = ()


_HOLD_ASPECT, _DOTS_AN_INCH = ("PNG", "JPEG", "TIFF", "BMP"), 254
_EIGHT_BIT = ("L", "LA", "RGB", "RGBA")
_JPEG = _Format("JPEG", ("L", "RGB", "CMYK"), exact=False, options=(("quality", 95), ("subsampling", 0)))
_FORMATS = {
    ".png": _Format("PNG", (*_EIGHT_BIT, "I;16"), options=(("compress_level", 3),)),
    **dict.fromkeys((".jpg", ".jpeg"), _JPEG),
    **dict.fromkeys((".tif", ".tiff"), _Format("TIFF", MODES)),
    ".webp": _Format("WEBP", _EIGHT_BIT, options=(("lossless", True), ("exact", True))),
    ".avif": _Format("AVIF", _EIGHT_BIT, exact=False, options=(("quality", 90), ("subsampling", "4:4:4"))),
    ".bmp": _Format("BMP", ("L", "RGB"), holds_profile=False),
    ".gif": _Format("GIF", ("L", "RGB", "RGBA"), exact=False, holds_profile=False),
    **dict.fromkeys((".pnm", ".ppm", ".pgm"), _Format("PPM", ("L", "RGB", "I;16"), holds_profile=False)),
    ".jp2": _Format("JPEG2000", MODES),
    ".j2k": _Format("JPEG2000", MODES, holds_profile=False, options=(("no_jp2", True),)),
}
# For --format: the suffix, and what shows no further loss.
SAVED_FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "png": (".png", {}),
    "jpeg": (".jpg", {"quality": 93, "optimize": True}),
    "avif": (".avif", {"quality": 85, "speed": 8}),
    "webp": (".webp", {"lossless": False, "quality": 95}),
}
_MOST_COMPACT_SIDE = 16383  # WebP's, and within the others'


@dataclass(frozen=True)
class Saved:
    path: Path
    notes: list[str]  # what the file's format could not hold
    lossless: bool


def check_extension(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"cannot tell a picture format from '{path}': end it in one of {' '.join(_FORMATS)}")


def parse_format(text: str) -> str:
    if (name := str(text).lower().removeprefix(".").replace("jpg", "jpeg")) not in SAVED_FORMATS:
        raise UsageError(f"'{text}' is not one of {', '.join(SAVED_FORMATS)}")
    return name


def suffix_for(rendered: Rendered, saved_format: str) -> str:
    """PNG stays for what is exact, and for what that format cannot hold."""
    suffix, descriptor, image = SAVED_FORMATS[saved_format][0], rendered.descriptor, rendered.image
    is_plain = not (descriptor.pixel_hash or descriptor.has_original or descriptor.gamma or descriptor.pixel_aspect)
    return (
        suffix
        if is_plain and image.mode in _FORMATS[suffix].modes and max(image.size) <= _MOST_COMPACT_SIDE
        else ".png"
    )


def file_name(name: str, rendered: Rendered, saved_format: str = "png") -> str:
    """A name from a sender, made safe: no folders, no control characters, not hidden."""
    if rendered.descriptor.has_original:
        return relative_path(name, None).name
    return relative_path(name, ".tif" if rendered.image.mode == "CMYK" else suffix_for(rendered, saved_format)).name


def preview_path(original: Path) -> Path:
    return original.with_name(f"{original.name}.preview.png")


def save(rendered: Rendered, path: Path, *, replace: bool = True, is_compact: bool = False) -> Saved:
    """Atomically. Without `replace`, an existing file is kept and a number is added to the name."""
    if rendered.descriptor.has_original and rendered.original is None:
        path = preview_path(path)
    data, notes = (rendered.original, []) if rendered.original else file_bytes(rendered, path, is_compact)
    if replace:
        with atomic(path) as file:
            file.write(data)
    else:
        path = write_new(path, data)
    set_date(path, (taken := rendered.descriptor.taken) and taken.seconds)
    return Saved(path, notes, rendered.lossless and not notes)


def file_bytes(rendered: Rendered, path: Path, is_compact: bool = False) -> tuple[bytes, list[str]]:
    """The file's content, and notes on what its format dropped. `is_compact`: as --format has it."""
    check_extension(path)
    suffix = path.suffix.lower()
    data, notes = _shallow_file(rendered, path, suffix, is_compact and not rendered.lossless)
    if rendered.descriptor.pixel_aspect and (_FORMATS[suffix].name not in _HOLD_ASPECT or rendered.samples is not None):
        notes.append(f"this {suffix} file does not say that the pixels are not square")
    if rendered.samples is None:
        return data, notes
    shallow = data, [*notes, f"{suffix} cannot hold this 16-bit picture, so its lower bits were dropped"]
    return deep_file(rendered.samples, rendered.descriptor, suffix, data) or shallow


def _shallow_file(rendered: Rendered, path: Path, suffix: str, is_compact: bool) -> tuple[bytes, list[str]]:
    kind, image, notes = _FORMATS[suffix], rendered.image, []
    if "transparency" in image.info and kind.name != "PNG":
        notes.append(f"{suffix} cannot hold a transparent grey level, so it was dropped")
    if kind.name == "JPEG2000" and rendered.codestream:
        if image.mode == "CMYK" and suffix == ".j2k":
            notes.append(".j2k cannot say that the picture is CMYK, so viewers will show wrong colours")
        if rendered.descriptor.profile and (suffix == ".j2k" or image.mode == "CMYK"):
            notes.append(f"{suffix} cannot hold this colour profile, so it was dropped")
        return rendered.codestream if suffix == ".j2k" else jp2.wrap(rendered.codestream, rendered.descriptor), notes
    if kind.name == "JPEG2000":
        notes.append("this picture did not arrive as one plain JPEG 2000 stream, so it was coded again, without loss")
    image = _in_mode_of(kind, image, suffix, notes)
    if rendered.lossless and not kind.exact:
        notes.append(f"{suffix} is a lossy format, so the file is not exact")
    options = dict(kind.options) | {key: image.info[key] for key in ("icc_profile",) if key in image.info}
    if is_compact:
        options |= SAVED_FORMATS.get(kind.name.lower(), ("", {}))[1]
    if exif := exif_for(rendered.descriptor):
        options["exif"] = exif
    if kind.name == "PNG":
        options["pnginfo"] = _png_chunks(rendered)
    if aspect := rendered.descriptor.pixel_aspect:
        options["dpi"] = _DOTS_AN_INCH, _DOTS_AN_INCH * aspect
    out = io.BytesIO()
    try:
        image.save(out, kind.name, **options)
    except Exception as error:  # sizes or metadata that the format refuses, in each plugin's own way
        raise ImageError(f"cannot write {path} as {kind.name}: {reason(error)}") from None
    return out.getvalue(), notes


def exif_for(descriptor: Descriptor) -> bytes:
    return descriptor.taken.added_to(descriptor.exif) if descriptor.taken else descriptor.exif


def _in_mode_of(kind: _Format, image: Image.Image, suffix: str, notes: list[str]) -> Image.Image:
    if image.mode in ("I;16", "CMYK") and image.mode not in kind.modes:
        became = "16-bit grey, so it was stretched to 8 bits" if image.mode == "I;16" else "CMYK, so it became RGB"
        notes.append(f"{suffix} cannot hold {became}")
        image = colour.for_display(image)
        image.info.pop("icc_profile", None)
    elif "icc_profile" in image.info and not kind.holds_profile:
        notes.append(f"{suffix} cannot hold a colour profile, so the colours were converted to sRGB")
        image = image if image.mode == "I;16" else colour.for_display(image)
    if image.mode not in kind.modes:
        if "RGBA" in kind.modes:
            return image.convert("RGBA")
        notes.append(f"{suffix} cannot hold transparency, so the picture was put on white")
        return colour.flatten(image)
    return image


def _png_chunks(rendered: Rendered) -> PngImagePlugin.PngInfo:
    chunks = PngImagePlugin.PngInfo()
    gamma, chromaticity = rendered.descriptor.gamma, rendered.descriptor.chromaticity
    for kind, values in ((b"gAMA", (gamma,) if gamma else ()), (b"cHRM", chromaticity)):
        if values:
            chunks.add(kind, struct.pack(f">{len(values)}I", *(round(value * 100_000) for value in values)))
    return chunks
