"""Writing 16-bit colour, which Pillow cannot."""

import io

import numpy as np

from . import jp2
from .picture import Descriptor
from .readers.decoded import codecs

_PNG_HEAD_BYTES = 33  # the signature and IHDR


def deep_file(
    samples: np.ndarray, descriptor: Descriptor, suffix: str, eight_bit: bytes
) -> tuple[bytes, list[str]] | None:
    """The content and notes on what it lacks, if the format holds these samples. `eight_bit` is Pillow's file."""
    mode, notes = descriptor.mode, list[str]()
    if suffix == ".png" and mode != "CMYK":
        deep = bytes(codecs("16-bit colour PNG").png_encode(samples, level=3))
        return deep[:_PNG_HEAD_BYTES] + _png_metadata(eight_bit) + deep[_PNG_HEAD_BYTES:], notes
    if suffix in (".tif", ".tiff"):
        return _tiff(samples, descriptor), ["16-bit colour TIFF is written without its metadata"] * bool(
            descriptor.exif
        )
    if suffix in (".pnm", ".ppm") and mode == "RGB" and not descriptor.profile:
        header = f"P6\n{descriptor.width} {descriptor.height}\n{(1 << max(9, descriptor.depth)) - 1}\n"
        return header.encode() + samples.astype(">u2").tobytes(), notes
    if suffix == ".jp2" and mode != "CMYK":
        stream = codecs("deep JPEG 2000").jpeg2k_encode(
            samples, codecformat="j2k", reversible=True, mct=False, planar=False
        )
        return jp2.wrap(bytes(stream), descriptor, 16), notes
    return None


def _png_metadata(png: bytes) -> bytes:
    """Its chunks between the header and the pixels."""
    at = _PNG_HEAD_BYTES
    while png[at + 4 : at + 8] != b"IDAT":
        at += 12 + int.from_bytes(png[at : at + 4])
    return png[_PNG_HEAD_BYTES:at]


def _tiff(samples: np.ndarray, descriptor: Descriptor) -> bytes:
    import tifffile

    tifffile.imwrite(
        out := io.BytesIO(),
        samples,
        photometric={"LA": "minisblack", "CMYK": "separated"}.get(descriptor.mode, "rgb"),
        planarconfig="contig",
        extrasamples=["unassalpha"] if descriptor.mode.endswith("A") else None,
        iccprofile=descriptor.profile or None,
        metadata=None,
    )
    return out.getvalue()
