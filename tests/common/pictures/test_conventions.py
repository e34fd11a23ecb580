"""Files that say how their samples are to be read, or hold more than their picture."""

import io
import random
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import photo, same

import stillwire
from stillwire.common.pictures import image_in, image_out
from stillwire.common.pictures.picture import Change, Rendered
from stillwire.common.spec import Spec

LEVELS = (np.arange(12 * 16).reshape(12, 16) * 100).astype(np.uint16)
NOISE = random.Random(0).randbytes(9000)


def loaded(data):
    return image_in.load(data, Spec(lossless=True))


def saved(kind, image=None, **options):
    (image or photo((32, 24))).save(out := io.BytesIO(), kind, **options)
    return out.getvalue()


def fits(*units):
    """Each unit is its cards."""
    data = b""
    for at, cards in enumerate(units):
        first = {"XTENSION": "'IMAGE'"} if at else {"SIMPLE": "T"}
        cards = first | {"BITPIX": 16, "NAXIS": 2, "NAXIS1": 16, "NAXIS2": 12} | cards
        header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
        data += header.ljust(2880).encode() + LEVELS.astype(">i2").tobytes().ljust(2880, b"\0")
    return data


def tiff(**options):
    tifffile.imwrite(out := io.BytesIO(), LEVELS, **options)
    return out.getvalue()


def jpeg_with(marker, body):
    return (data := saved("JPEG"))[:20] + bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body + data[20:]


def png_with(kind, body):
    data = saved("PNG")
    return data[:33] + len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4) + data[33:]


def gdal(scale):
    return tiff(
        extratags=[(42112, "s", 0, f'<GDALMetadata><Item sample="0" role="scale">{scale}</Item></GDALMetadata>')]
    )


def hdr_avif():
    return (data := saved("AVIF"))[: (at := data.index(b"nclx") + 4)] + b"\0\x09\0\x10" + data[at + 4 :]


@pytest.mark.parametrize(("order", "step"), [("'TOP-DOWN'", 1), ("'top-down'", 1), ("'BOTTOM-UP'", -1)])
def test_a_fits_files_row_order(order, step):
    picture = loaded(fits({"ROWORDER": order}))
    assert (np.asarray(picture.image) == LEVELS[::step]).all() and not picture.descriptor.changes


FILES = {
    "FLIR": (lambda: jpeg_with(0xE1, b"FLIR\0\1\0\0FFF\0"), Change.EXTRA),
    "DJI's temperatures": (lambda: jpeg_with(0xE3, NOISE), Change.EXTRA),
    "a motion photo": (lambda: saved("JPEG") + NOISE, Change.EXTRA),
    "a gain map": (lambda: saved("MPO", save_all=True, append_images=[photo((8, 6))]), Change.EXTRA),
    "a maker's notes": (lambda: jpeg_with(0xE4, NOISE[:500]), 0),
    "long EXIF": (lambda: saved("JPEG", exif=b"Exif\0\0II*\0\x08\0\0\0\0\0\0\0\0\0" + NOISE), 0),
    "padding": (lambda: saved("JPEG") + bytes(9000), 0),
    "an HDR PNG": (lambda: png_with(b"cICP", bytes([9, 16, 0, 1])), Change.MEANING),
    "an sRGB PNG": (lambda: png_with(b"cICP", bytes([1, 13, 0, 1])), 0),
    "a calibrated PNG": (lambda: png_with(b"pCAL", b"heat\0" + bytes(10)), Change.MEANING),
    "an HDR AVIF": (hdr_avif, Change.MEANING),
    "a plain AVIF": (lambda: saved("AVIF"), 0),
    "a mosaic": (lambda: fits({"BAYERPAT": "'RGGB'"}), Change.MEANING),
    "blank pixels": (lambda: fits({"BLANK": 100}), Change.MEANING),
    "a FITS table": (lambda: fits({}, {"XTENSION": "'BINTABLE'"}), Change.EXTRA),
    "GDAL's scale": (lambda: gdal(0.01), Change.MEANING),
    "GDAL's scale of 1": (lambda: gdal(1), 0),
    "GDAL's no data": (lambda: tiff(extratags=[(42113, "s", 0, "0")]), Change.MEANING),
    "ImageJ's function": (lambda: tiff(imagej=True, metadata={"cf": 0, "c0": 1.0, "c1": 2.0}), Change.MEANING),
}


@pytest.mark.parametrize("name", FILES)
def test_what_is_left_behind_gets_a_note_and_is_never_lossless(name):
    make, change = FILES[name]
    assert (picture := loaded(make())).descriptor.changes == change and len(picture.notes) == bool(change)
    assert Rendered(picture.image, picture.descriptor, True, 1).lossless == (not change)


@pytest.mark.parametrize(
    "make",
    [
        *(lambda kind=kind: saved(kind, dpi=(200, 100)) for kind in ("PNG", "JPEG", "TIFF", "BMP")),
        lambda: saved("GIF", comment="a")[:12] + bytes([17]) + saved("GIF", comment="a")[13:],
        lambda: fits({"XPIXSZ": 4.5, "YPIXSZ": 9.0}),
        lambda: tiff(resolution=(100, 200), extratags=[(274, "H", 1, 6)]),
    ],
)
def test_pixels_that_are_not_square_stay_so(cli, tmp_path, make):
    (tmp_path / "source").write_bytes(make())
    assert cli("encode", tmp_path / "source", "--lossless", "-o", "a.swp")[0] == 0
    assert '"lossless": true' in cli("decode", "a.swp", "-o", "a.png", "--json")[1]
    across, down = Image.open("a.png").info["dpi"]
    assert down / across == pytest.approx(0.5, abs=0.01)
    picture = loaded(make())
    _, notes = image_out.file_bytes(Rendered(picture.image, picture.descriptor, True, 1), tmp_path / "a.webp")
    assert "not square" in notes[-1]


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16"])
@pytest.mark.parametrize("size", [(32, 24), (3, 2), (601, 3)])
@pytest.mark.parametrize("boxed", [False, True])
def test_jpeg_xl(mode, size, boxed):
    image = photo(size, mode)
    picture = loaded(imagecodecs.jpegxl_encode(np.asarray(image), lossless=True, usecontainer=boxed))
    assert same(picture.image, image) and not picture.descriptor.changes


def test_jpeg_xl_that_is_deep_moving_lossy_cut_or_made_from_a_jpeg():
    pixels, deep = np.asarray(photo((32, 24))), np.dstack([LEVELS >> 5] * 3)
    exact = stillwire.encode(imagecodecs.jpegxl_encode(deep, lossless=True, bitspersample=10), lossless=True)
    assert (stillwire.decode(exact).info["array"] == deep).all()
    moving = loaded(imagecodecs.jpegxl_encode(np.stack([pixels, pixels[::-1]]), lossless=True))
    assert moving.descriptor.changes == Change.FRAMES and same(moving.image, photo((32, 24)))
    lossy = imagecodecs.jpegxl_encode(pixels, distance=0.5)
    assert np.abs(np.asarray(loaded(lossy).image, int) - pixels).mean() < 6
    assert same(loaded(imagecodecs.jpegxl_encode_jpeg(saved("JPEG"))).image, loaded(saved("JPEG")).image)
    with pytest.raises(stillwire.ImageError, match="damaged"):
        loaded(lossy[: len(lossy) // 2])
