"""The formats that Pillow reads rightly, and pictures that a program opened with it."""

from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, ImageFile

from ...errors import UnsupportedImageError
from ..capture_time import Taken
from ..image_formats import readable_formats, stored_depth
from ..picture import Change
from .conventions import aspect_in_gif
from .decoded import Decoded, Meaning, Wish, aspect_of, codecs, from_samples

# In a TIFF file these sit among the camera's tags, but they describe the file's own layout.
_LAYOUT_TAGS = frozenset({*range(254, 270), 273, 274, *range(277, 282), 284, *range(317, 348), 530, 34675, 700})
_MP_ENTRIES = 0xB002


def read(file: BinaryIO, wish: Wish) -> Decoded:
    file.seek(0)
    try:
        return from_image(Image.open(file, formats=readable_formats()), wish, file)
    except (OSError, NotImplementedError, ValueError) as error:
        if "unsupported" in str(error).lower():
            raise UnsupportedImageError(str(error).removeprefix("Unsupported ")) from None
        raise


def from_image(image: Image.Image, wish: Wish, file: BinaryIO | None = None) -> Decoded:
    """An image that came with no `file` is the caller's, and is left unchanged."""
    wish.check_size(stored := image.size)
    depth, source_file = image.info.get("bit_depth", 8), file or getattr(image, "fp", None)
    if isinstance(image, ImageFile.ImageFile) and source_file and (file or image.tile):
        depth = stored_depth(image, source_file)
    several = _other_pictures(image)
    if file and (least := wish.least_size(stored)) != stored:
        image.draft(None, least)
    drafted, exif = image.size != stored, camera_metadata(image) if wish.metadata else b""
    image.load()
    info = {str(key): value for key, value in image.info.items()}
    if file and image.format == "PNG" and depth == 16 and image.mode != "I;16":
        decoded = _deep_png(file, info.pop("transparency", None))
    else:
        decoded = _plain(image, depth, wish.exact)
    decoded.changes |= several
    decoded.stored_size, decoded.info, decoded.exif = stored if drafted else None, info, exif
    decoded.orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    decoded.taken = Taken.in_exif(image.getexif())
    decoded.pixel_aspect = aspect_of(info.get("jfif_density") or info.get("aspect") or info.get("dpi"))
    if file and image.format == "GIF":
        decoded.pixel_aspect = aspect_in_gif(file)
    return decoded


def camera_metadata(image: Image.Image) -> bytes:
    source, kept = image.getexif(), Image.Exif()
    for tag, value in source.items():
        if tag in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
            bulky = (ExifTags.IFD.MakerNote, ExifTags.IFD.Interop)
            kept[tag] = {key: item for key, item in source.get_ifd(tag).items() if key not in bulky}
        elif tag not in _LAYOUT_TAGS:
            kept[tag] = value
    return kept.tobytes() if kept else b""


def _other_pictures(image: Image.Image) -> Change:
    if image.format != "MPO":
        return Change.FRAMES if getattr(image, "is_animated", False) else Change(0)
    kinds = [entry["Attribute"]["MPType"] for entry in getattr(image, "mpinfo", {}).get(_MP_ENTRIES, ())[1:]]
    if any("Multi-Frame" in kind for kind in kinds):
        return Change.FRAMES
    return Change(0) if all("Thumbnail" in kind for kind in kinds) else Change.EXTRA  # depth, or a gain map


def _deep_png(file: BinaryIO, key: Any) -> Decoded:
    file.seek(0)
    values = codecs("16-bit colour PNG").png_decode(file.read())
    if key is not None:
        values = np.dstack(
            [values[..., :3], np.where((values[..., :3] == key).all(axis=2), 0, 65535).astype(np.uint16)]
        )
    return from_samples(values, Meaning(1 if values.shape[2] == 2 else 3, values.shape[2] != 3))


def _plain(image: Image.Image, depth: int, exact: bool) -> Decoded:
    if image.mode == "I;16":
        return Decoded(image)
    if image.mode.startswith("I") or image.mode == "F":
        return from_samples(np.atleast_3d(np.asarray(image)), Meaning())
    lost, key = Change.DEPTH if depth > 8 else Change(0), image.info.get("transparency")
    if key is not None and image.mode in ("L", "RGB") and depth != 8:
        return Decoded(_keyed_alpha(image, key, depth), lost)
    if image.mode in ("1", "L", "La"):
        mode = "L" if key is None and image.mode != "La" else "LA"
    elif image.mode in ("LA", "RGBA", "CMYK"):
        mode = image.mode
    else:
        mode = "RGBA" if image.has_transparency_data else "RGB"
    if image.mode in ("LAB", "YCbCr", "HSV") and exact:
        lost |= Change.COLOUR_SPACE
    return Decoded(image if mode == image.mode else image.convert(mode), lost)


def _keyed_alpha(image: Image.Image, key: Any, depth: int) -> Image.Image:
    """A PNG's transparent colour is given at the file's depth, but Pillow has rescaled the pixels."""
    pixels = np.atleast_3d(np.asarray(image))
    clear = pixels == (key * (255 // ((1 << depth) - 1)) if depth < 8 else np.array(key) >> 8)
    return Image.fromarray(np.dstack([pixels, np.where(clear.all(axis=2), 0, 255).astype(np.uint8)]))
