"""The files that instruments write, and what a program holds."""

import io
import os
import struct
import subprocess
import sys
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from samples import photo, same, swapped_profile

import stillwire
from stillwire.common.pictures import image_in, image_out
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.wire.packet import sort_packets

SCENE = np.asarray(photo((37, 21)))
GREY = SCENE[..., 0]
DEEP = (SCENE.astype(np.uint16) << 8) + np.random.default_rng(0).integers(0, 256, SCENE.shape, np.uint16)


def exact(source, **options):
    with warnings.catch_warnings(action="ignore"):
        return render(sort_packets(stillwire.encode(source, lossless=True, loss=0, **options))[0])


def values_of(rendered):
    return np.atleast_3d(np.asarray(rendered.image) if rendered.samples is None else rendered.samples)


def likeness(a, b):
    return np.corrcoef(np.ravel(a).astype(float), np.ravel(b).astype(float))[0, 1]


def tiff(array, **options):
    tifffile.imwrite(out := io.BytesIO(), array, **options)
    return out.getvalue()


def fits(array, bitpix, **cards):
    axes = {f"NAXIS{n}": size for n, size in enumerate(reversed(array.shape), 1)}
    fields = {"SIMPLE": "T", "BITPIX": bitpix, "NAXIS": array.ndim, **axes, **cards}
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in fields.items()) + "END"
    return header.ljust(2880).encode() + np.flip(array, -2).tobytes()


@settings(max_examples=250)
@given(
    sample=st.sampled_from(["u1", "u2", "u4", "i1", "i2", "i4", "f2", "f4", "f8"]),
    photometric=st.sampled_from(["minisblack", "miniswhite", "rgb", "separated"]),
    extras=st.sampled_from(
        [(), ("unassalpha",), ("unspecified",), ("unassalpha", "unspecified"), ("unspecified",) * 3]
    ),
    byteorder=st.sampled_from("<>"),
    planes=st.booleans(),
    tile=st.sampled_from([None, (16, 32)]),
    compression=st.sampled_from([None, "zlib", "lzw", "packbits", "lzma", "zstd"]),
    predictor=st.booleans(),
    bigtiff=st.booleans(),
)
def test_every_tiff_layout_is_the_scene_and_lossless_only_if_exact(
    sample, photometric, extras, planes, predictor, **layout
):
    dtype, colours = np.dtype(sample), {"rgb": 3, "separated": 4}.get(photometric, 1)
    scene = np.dstack([SCENE, GREY, SCENE])[..., : colours + len(extras)] / 255
    low, high = (0, 1) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    stored = (scene * (high - low) + low).astype(dtype)
    shaped = stored[..., 0] if stored.shape[2] == 1 else np.moveaxis(stored, 2, 0) if planes else stored
    layout |= {"planarconfig": "separate" if planes else "contig", "extrasamples": extras} if shaped.ndim == 3 else {}
    predictor &= layout["compression"] in ("zlib", "lzw")
    received = exact(tiff(shaped, photometric=photometric, predictor=predictor, **layout))
    values = values_of(received)
    shown = len(received.image.mode.rstrip("A").replace("I;16", "L"))
    sign = -1 if photometric == "miniswhite" else 1
    assert sign * likeness(values[..., :shown], scene[..., :shown]) > 0.999
    assert received.image.mode.endswith("A") == (extras[:1] == ("unassalpha",) and colours != 4)
    assert received.lossless != bool(received.descriptor.notes)
    assert received.lossless == (sample in ("u1", "u2") and values.shape == stored.shape)
    if received.lossless:
        stored[..., :shown] = stored[..., :shown] if sign > 0 else high - stored[..., :shown]
        assert (values == stored).all()


@pytest.mark.parametrize(
    ("content", "stored"),
    [
        (tiff(GREY.astype("u2") << 2, bitspersample=10), GREY.astype("u2") << 2),
        (tiff(GREY > 100, photometric="miniswhite"), (GREY <= 100) * 255),
        (tiff(GREY, colormap=np.arange(256, dtype="u2")[None].repeat(3, 0) * 257), GREY[..., None].repeat(3, 2)),
        (tiff(DEEP >> 4), DEEP >> 4),
        (b"P5 37 21 4095\n" + (DEEP[..., 0] >> 4).astype(">u2").tobytes(), DEEP[..., 0] >> 4),
        (b"P6\n# made here\n37 21\n65535\n" + DEEP.astype(">u2").tobytes(), DEEP),
        (b"P2 2 1 1000 7 # note\n999", np.array([[7, 999]])),
        (bytes(imagecodecs.png_encode(DEEP)), DEEP),
        (bytes(imagecodecs.png_encode(DEEP[..., :2].copy())), DEEP[..., :2]),
        (bytes(imagecodecs.jpeg2k_encode(DEEP, reversible=True)), DEEP),
        (bytes(imagecodecs.jpeg2k_encode(DEEP[..., 0] >> 4, bitspersample=12, codecformat="j2k")), DEEP[..., 0] >> 4),
        (bytes(imagecodecs.jpeg8_encode(DEEP[..., 0] >> 4, lossless=True, bitspersample=12)), DEEP[..., 0] >> 4),
        (fits(GREY, 8), GREY),
        (fits((DEEP[..., 0].astype(int) - 32768).astype(">i2"), 16, BZERO=32768), DEEP[..., 0]),
        (fits(np.moveaxis(SCENE, 2, 0), 8), SCENE),
        (SCENE.astype("u2") * 257, SCENE.astype("u2") * 257),
    ],
    ids=lambda value: "",
)
def test_stored_values_arrive_exact(content, stored):
    received = exact(content)
    assert received.lossless and (values_of(received) == np.atleast_3d(stored)).all()


def test_colour_that_leaves_its_top_bits_empty_is_not_dark():
    picture = stillwire.decode(stillwire.encode(tiff(SCENE.astype("u2") << 4), bpp=8, loss=0))
    assert psnr(Image.fromarray(SCENE), picture) > 35 and "of the 12 that it uses" in picture.info["notes"][0]


@pytest.mark.parametrize(
    ("fill", "tag"), [(-3.4028235e38, "-3.4028235e+38"), (-9999, "-9999"), (np.nan, None), (3e38, None)]
)
def test_no_data_does_not_set_the_range(fill, tag):
    heights = np.linspace(100, 250, GREY.size, dtype="f4").reshape(GREY.shape)
    heights[5:9] = fill
    received = exact(tiff(heights, extratags=[(42113, "s", 0, tag)] if tag else []))
    assert "from 100 to 250" in received.descriptor.notes[0] and "no data" in received.descriptor.notes[1]
    assert not values_of(received)[5:9].any() and values_of(received)[-1, -1, 0] == 65535


def dng(*previews):
    with tifffile.TiffWriter(out := io.BytesIO()) as writer:
        pages = [*((preview, "rgb") for preview in previews), (DEEP[..., 0], "cfa")]
        for number, (array, photometric) in enumerate(pages):
            first = {"subifds": len(pages) - 1, "extratags": [(50706, "B", 4, (1, 4, 0, 0))]} if not number else {}
            writer.write(array, photometric=photometric, subfiletype=int(photometric == "rgb"), **first)
    return out.getvalue()


def test_camera_raw_gives_its_largest_picture_or_says_what_it_is():
    received = exact(dng(SCENE[::4, ::4], SCENE[::2, ::2]))
    assert (values_of(received) == SCENE[::2, ::2]).all() and "camera raw" in received.descriptor.notes[0]
    with pytest.raises(stillwire.ImageError, match="unsupported: camera raw"):
        exact(dng())


def test_overviews_are_not_pages_and_premultiplied_colour_is_divided():
    with tifffile.TiffWriter(out := io.BytesIO()) as writer:
        writer.write(SCENE)
        writer.write(SCENE[::2, ::2], subfiletype=1)
    assert exact(out).lossless
    received = exact(tiff(np.array([[[50, 25, 0, 128]]], "u1"), photometric="rgb", extrasamples=["assocalpha"]))
    assert values_of(received).tolist() == [[[100, 50, 0, 128]]] and not received.lossless


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (tiff(GREY.astype("c8")), "TIFF with 64-bit samples of format 6"),
        (tiff(DEEP, photometric="cielab"), "TIFF with CIELAB colours"),
        (
            tiff(GREY).replace(struct.pack("<HHIH", 259, 3, 1, 1), struct.pack("<HHIH", 259, 3, 1, 34661)),
            "TIFF with JBIG",
        ),
        (bytes(imagecodecs.qoi_encode(SCENE)), "QOI"),
        (bytes(imagecodecs.jpegls_encode(GREY)), "JPEG-LS"),
        (b"FUJIFILMCCD-RAW 0201" + bytes(99), "camera raw"),
        (
            fits(np.zeros((1, 1)), 8).replace(b"NAXIS   =                    2", b"NAXIS   =                    0"),
            "FITS",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_valid_file_that_cannot_be_read_is_unsupported_by_name(content, name):
    with pytest.raises(stillwire.ImageError, match=f"is unsupported: {name}"):
        stillwire.encode(content)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_and_nothing_more(options):
    photo((64, 48)).save(out := io.BytesIO(), "JPEG", **options)
    data = out.getvalue()
    assert same(exact(data[:-2]).image, Image.open(out))
    for cut in {*range(200, len(data) - 6, 7), data.rfind(b"\xff\xda"), data.rfind(b"\xff\xd1")} - {-1}:
        with pytest.raises(stillwire.ImageError, match="truncated"):
            image_in.load(data[:cut], Spec())


def test_a_jp2_keeps_or_applies_its_profile_and_a_glymurrc_loads_nothing(tmp_path):
    Image.new("RGB", (40, 40), (200, 30, 10)).save(source := io.BytesIO(), "PNG", icc_profile=swapped_profile())
    image_out.save(exact(source), tmp_path / "a.jp2")
    assert exact(tmp_path / "a.jp2").descriptor.profile == swapped_profile()
    (tmp_path / "glymurrc").write_text(f"[library]\nopenjp2: {tmp_path}/planted.so\n")
    script = """
import sys, stillwire
sys.addaudithook(lambda event, given: event == "ctypes.dlopen" and "planted" in str(given) and print("loaded"))
print(*stillwire.decode(stillwire.encode("a.jp2")).getpixel((20, 20)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=os.environ, text=True)
    assert [*map(int, output.split())] == pytest.approx([10, 30, 200], abs=3)


@pytest.mark.parametrize("bands", [2, 3, 4])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm", ".jp2", ".j2k", ".webp"])
def test_a_file_holds_deep_colour_or_says_that_it_does_not(tmp_path, bands, suffix):
    stored = np.dstack([DEEP, DEEP])[..., :bands]
    saved = image_out.save(exact(stored), tmp_path / f"a{suffix}")
    assert saved.lossless == (suffix in (".png", ".tif", ".jp2") or (suffix, bands) == (".ppm", 3)) != bool(saved.notes)
    assert not saved.lossless or (values_of(exact(saved.path)) == stored).all()


def test_what_a_program_holds():
    photo().save(file := io.BytesIO(), "PNG")
    data, rgb = file.getvalue(), np.asarray(photo())
    buffer = np.frombuffer(data, np.uint8)
    for source in (data, bytearray(data), file, io.BytesIO(data), buffer, buffer[:, None], rgb / 255, rgb.astype(int)):
        assert same(exact(source).image, photo())
    assert same(exact(rgb[..., ::-1], bgr=True).image, photo())
    assert exact(np.array([[[1, 2, 3, 4]]], "u1"), bgr=True).image.getpixel((0, 0)) == (3, 2, 1, 4)
    assert values_of(exact(np.array([[True, False]]))).ravel().tolist() == [255, 0]
    assert values_of(exact(np.array([[0.25, 0.5]]))).ravel().tolist() == [16384, 32768]
    assert (stillwire.decode(stillwire.encode(DEEP, lossless=True)).info["array"] == DEEP).all()
