"""The pictures that people have: formats, orientation, colour, depth, privacy and bad files."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageOps
from samples import photo, png, same, swapped_profile

import stillwire
from stillwire.common.pictures import image_in, image_out
from stillwire.common.pictures.colour import for_display
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes.registry import render
from stillwire.common.wire.packet import sort_packets

SMALL = photo((60, 40))


def exact(source, **options):
    return render(sort_packets(stillwire.encode(source, lossless=True, loss=0, **options))[0])


def lossy(source, **options):
    return stillwire.decode(stillwire.encode(source, loss=0, **options))


@pytest.fixture
def saved(tmp_path):
    """Always under a misleading name, since content decides."""

    def save(content, kind=None, **options):
        path = tmp_path / "picture.txt"
        content.save(path, kind, **options) if kind else path.write_bytes(content)
        return path

    return save


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "GIF", "PPM", "JPEG2000")),
        ("JPEG", {"progressive": True}),
        ("MPO", {"save_all": True, "append_images": [SMALL.rotate(180)]}),
        ("TIFF", {"compression": "tiff_lzw"}),
    ],
)
@pytest.mark.filterwarnings("ignore:not lossless")
def test_formats_arrive_as_they_look(saved, kind, options):
    path = saved(SMALL, kind, **options)
    received = exact(path)
    assert same(received.image, Image.open(path).convert("RGB"))
    assert received.lossless == (kind != "MPO")  # whose second picture is left behind


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_arrives_upright(saved, kind, orientation):
    turns = Image.Transpose
    undo = [None, turns.FLIP_LEFT_RIGHT, turns.ROTATE_180, turns.FLIP_TOP_BOTTOM]
    undo += [turns.TRANSPOSE, turns.ROTATE_90, turns.TRANSVERSE, turns.ROTATE_270]
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    path = saved(SMALL if orientation == 1 else SMALL.transpose(undo[orientation - 1]), kind, exif=exif)
    assert psnr(SMALL, exact(path).image) > 25
    assert lossy(path, max_side=30).size == (30, 20)
    assert psnr(SMALL, ImageOps.exif_transpose(lossy(Image.open(path), keep_metadata=True))) > 25


def test_a_profile_is_applied_for_lossy_and_kept_for_lossless(saved, tmp_path):
    stored = Image.new("RGB", (40, 40), (200, 30, 10))
    path = saved(stored, "PNG", icc_profile=(profile := swapped_profile()))
    converted, kept = lossy(path), exact(path)
    assert converted.getpixel((20, 20)) == pytest.approx((10, 30, 200), abs=3)
    assert "icc_profile" not in converted.info
    assert same(kept.image, stored)
    assert for_display(kept.image).getpixel((20, 20)) == pytest.approx((10, 30, 200), abs=3)
    assert image_out.save(kept, tmp_path / "out.png").lossless
    assert Image.open(tmp_path / "out.png").info["icc_profile"] == profile
    assert "converted to sRGB" in image_out.save(kept, tmp_path / "out.bmp").notes[0]


def test_a_broken_profile_is_reported(saved):
    assert "profile could not be applied" in lossy(saved(SMALL, "PNG", icc_profile=b"nonsense")).info["notes"][0]


def test_cmyk(saved, tmp_path):
    path = saved(SMALL.convert("CMYK"), "JPEG", quality=95)
    assert psnr(SMALL, lossy(path)) > 30
    assert same((kept := exact(path)).image, Image.open(path))
    assert image_out.save(kept, tmp_path / "out.tif").lossless
    assert not image_out.save(kept, tmp_path / "out.png").lossless


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (SMALL.quantize(16), {"transparency": 3}),
        (SMALL.quantize(16), {"transparency": bytes(range(0, 256, 16))}),
        (SMALL.convert("1"), {}),
        (SMALL.convert("1"), {"transparency": 0}),
        (SMALL.convert("L"), {"transparency": SMALL.convert("L").getpixel((0, 0))}),
        (SMALL, {"transparency": SMALL.getpixel((0, 0))}),
        (photo((60, 40), "LA"), {}),
        (photo((60, 40), "RGBA"), {}),
    ],
)
def test_palette_one_bit_and_transparency(saved, image, options):
    path = saved(image, "PNG", **options)
    assert same(exact(path).image.convert("RGBA"), Image.open(path).convert("RGBA"))


def test_transparent_keys_at_the_files_own_depth(saved):
    grey = saved(png(2, 1, 4, 0, [b"\x5f"], tRNS=b"\0\x05"))
    assert np.asarray(exact(grey).image).tolist() == [[[85, 0], [255, 255]]]
    key, near = struct.pack(">3H", 0x1234, 0x5678, 0x9ABC), struct.pack(">3H", 0x1235, 0x5678, 0x9ABC)
    deep = exact(saved(png(2, 1, 16, 2, [key + near], tRNS=key))).image
    assert np.asarray(deep)[0, :, 3].tolist() == [0, 255]
    assert exact(saved(png(1, 1, 16, 0, [b"\1\2"], tRNS=b"\1\2"))).image.info["transparency"] == 0x102


def test_png_gamma_travels(saved, tmp_path):
    image_out.save(exact(saved(png(1, 1, 8, 0, [b"\x40"], gAMA=(35000).to_bytes(4)))), tmp_path / "out.png")
    assert Image.open(tmp_path / "out.png").info["gamma"] == 0.35


@pytest.mark.parametrize(
    ("kind", "mode"), [("PNG", "I;16"), ("TIFF", "I;16"), ("TIFF", "I;16B"), ("PPM", "I;16"), ("JPEG2000", "I;16")]
)
def test_sixteen_bit_grey_stays_sixteen_bit(saved, kind, mode):
    levels = np.asarray(SMALL.convert("L"), np.uint16) + 29_000
    path = saved(Image.frombytes(mode, SMALL.size, levels.astype(">u2" if mode == "I;16B" else "<u2").tobytes()), kind)
    received = exact(path)
    assert received.lossless
    assert (np.asarray(received.image) == levels).all()
    assert np.abs(np.asarray(lossy(path), int) - levels).max() < 8
    assert lossy(path, max_side=30).mode == "I;16"
    assert for_display(received.image).getextrema() == (0, 255)


@pytest.mark.parametrize(
    ("make", "note"),
    [
        (lambda save: Image.open(save(png(1, 1, 16, 4, [bytes(range(4))]))), "more than 8 bits"),
        (lambda save: save(b"P5 1 1 100\n\x32"), "less than 255"),
        (lambda save: save(b"P5 1 1 255\n\1P5 1 1 255\n\2"), "several pages"),
        (lambda save: save(Image.fromarray(np.array([[0.5, 7, -1]], np.float32)), "TIFF"), "float"),
        (lambda save: save(Image.fromarray(np.array([[-5, 70_000]], np.int32)), "TIFF"), "32-bit"),
        (lambda save: save(SMALL, "GIF", save_all=True, append_images=[SMALL.rotate(90)]), "animation"),
        (lambda save: save(SMALL, "TIFF", save_all=True, append_images=[SMALL]), "several pages"),
    ],
)
def test_what_is_dropped_is_said_and_never_called_lossless(saved, make, note):
    with pytest.warns(UserWarning, match=note):
        received = exact(make(saved))
    assert received.complete and not received.lossless
    assert note in received.descriptor.notes[0]


@pytest.mark.parametrize("kind", ["JPEG", "TIFF", "WEBP"])
def test_location_stays_behind_unless_asked_for(saved, tmp_path, kind):
    exif = Image.Exif()
    exif[ExifTags.Base.Make] = "Secret Camera"
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    path = saved(SMALL, kind, exif=exif.tobytes(), comment="Secret Camera")
    image_out.save(exact(path), tmp_path / "private.png")
    assert not Image.open(tmp_path / "private.png").getexif()
    assert b"Secret" not in b"".join(stillwire.encode(path))
    image_out.save(exact(path, keep_metadata=True), tmp_path / "open.png")
    kept = Image.open(tmp_path / "open.png").getexif()
    assert kept[ExifTags.Base.Make] == "Secret Camera"
    assert kept.get_ifd(ExifTags.IFD.GPSInfo) == {ExifTags.GPS.GPSLatitudeRef: "N"}


@pytest.mark.parametrize(
    "array",
    [
        np.asarray(SMALL)[::-1, ::2, ::-1],
        np.asfortranarray(SMALL.convert("L")),
        np.asarray(SMALL)[..., :1],
        np.asarray(SMALL)[..., :2],
        np.asarray(photo((9, 7), "RGBA")),
        np.asarray(photo((9, 7), "I;16")).astype(">u2").T,
    ],
)
def test_arrays(array):
    assert (np.atleast_3d(np.asarray(exact(array).image)) == np.atleast_3d(array)).all()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (np.zeros((4, 4), complex), "not complex128"),
        (io.StringIO("text"), "not StringIO"),
        (b"some words", "is not an image"),
        (np.zeros((4, 4, 5), np.uint8), "1 to 4 channels"),
        (np.zeros((0, 4), np.uint8), "H×W"),
        (np.zeros(4, np.uint8), "H×W"),
        ([[1, 2]], "not list"),
        ("missing.png", "missing.png: No such file"),
    ],
)
def test_other_sources_are_refused(source, cause):
    with pytest.raises(stillwire.ImageError, match=cause):
        stillwire.encode(source)


def half_of(kind):
    photo().save(out := io.BytesIO(), kind)
    return out.getvalue()[: out.tell() // 2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"Print this\n", "is not an image"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n", "is not an image"),
        *((half_of(kind), "is truncated or damaged") for kind in ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "JPEG2000")),
        (png(9000, 9000, 8, 0, [b""]), "is 9000×9000, over the limit of 80,000,000 pixels"),
        (png(90_000, 90_000, 8, 0, [b""]), "is over the limit of 80,000,000 pixels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_by_name_and_cause(saved, content, cause):
    with pytest.raises(stillwire.ImageError, match=f"picture.txt {cause}"):
        stillwire.encode(saved(content))


def test_heic():
    """The sample is photo((128, 96)), coded by libheif's heif-enc."""
    assert psnr(photo((128, 96)), exact(Path(__file__).parent / "photo.heic").image) > 30


def test_heic_without_the_extra_names_it(saved, monkeypatch):
    monkeypatch.setattr(image_in, "readable_formats", lambda: ("PNG",))
    with pytest.raises(stillwire.ImageError, match=r"stillwire\[heic\]"):
        stillwire.encode(saved(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"))


def test_the_callers_image_is_not_changed(saved):
    image = Image.open(saved(photo(), "JPEG"))
    stillwire.encode(image, max_side=32)
    assert image.size == (256, 192)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16", "CMYK"])
@pytest.mark.parametrize("suffix", [".png", ".JPG", ".tif", ".webp", ".avif", ".bmp", ".gif", ".pnm", ".jp2", ".j2k"])
def test_an_output_file_is_exact_or_says_why_not(tmp_path, mode, suffix):
    image = photo((33, 20), mode)
    result = image_out.save(exact(image), tmp_path / f"out{suffix}")
    written = Image.open(result.path)
    assert written.format == Image.registered_extensions()[suffix.lower()]
    assert result.lossless != bool(result.notes)
    if result.lossless:
        assert (np.asarray(written.convert("I" if mode == "I;16" else mode)) == np.asarray(image)).all()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("../../etc/passwd", "passwd.png"),
        ("a\\..\\b.JPG", "b.png"),
        ("..", "picture.png"),
        (".bashrc", "bashrc.png"),
        ("bell\a\x1b[2J.png", "bell__[2J.png"),
        ("cafe\u0301 100%#1.jpeg", "café 100%#1.png"),
        ("é" * 300, "é" * 100 + ".png"),
    ],
)
def test_names_from_a_sender_are_made_safe(name, expected):
    assert image_out.file_name(name, exact(SMALL)) == expected
