import io

import glymur
import numpy as np
import pytest
import pywt
from PIL import Image
from samples import photo, same

from stillwire.common.j2k.codec import compress, decompress
from stillwire.common.j2k.embedded import EmbeddedStream, single_layer
from stillwire.common.j2k.layout import HH, HL, LH, LL, Layout, natural_levels
from stillwire.common.j2k.wavelet import analyse, synthesise
from stillwire.common.pictures import jp2
from stillwire.common.pictures.picture import MODES, Descriptor
from stillwire.common.pictures.planes import psnr, to_planes


def decoded(stream):
    return decompress(stream.codestream(), stream.layout)


@pytest.mark.parametrize("size", [(1, 1), (1, 70), (37, 5), (129, 257), (33_000, 3)])
@pytest.mark.parametrize("mode", MODES)
def test_headers_are_read_and_written_as_openjpeg_does(size, mode):
    image = photo(size, mode)
    layout = Layout(*size, mode, natural_levels(*size), reversible=True)
    stream = EmbeddedStream(layout, 3, compress(image, layout, [60, 900, None]))
    assert stream.complete
    assert same(decoded(stream), image)
    assert same(decompress(single_layer(layout, stream.blocks), layout), image)


@pytest.mark.parametrize("levels", range(9))
def test_the_main_header_follows_from_the_parameters(levels):
    image, layout = photo((256, 256), "L"), Layout(256, 256, "L", levels, block_bits=2 + levels % 5)
    assert psnr(image, decoded(EmbeddedStream(layout, 1, compress(image, layout, [None])))) > 45


def test_a_stream_cut_anywhere_decodes_and_longer_is_better():
    image, layout = photo(), Layout(256, 192, "RGB", 4)
    data = compress(image, layout, [300, 1500, 6000])
    qualities = [psnr(image, decoded(EmbeddedStream(layout, 3, data[:end]))) for end in range(0, len(data), 97)]
    assert np.diff(qualities).min() > -0.01
    assert qualities[-1] > qualities[0] + 15


def test_codeblocks_after_a_hole_are_used():
    image, layout = photo(), Layout(256, 192, "RGB", 4, block_bits=5)
    data = compress(image, layout, [1000, 8000])
    damaged = data[:3000] + b"\xff" * 200 + data[3200:]
    before, around = (
        psnr(image, decoded(EmbeddedStream(layout, 2, damaged, known)))
        for known in ([(0, 3000)], [(0, 3000), (3200, len(data))])
    )
    assert around > before + 2


def test_jp2_boxes_parse_in_glymur(tmp_path):
    image, layout = photo(mode="RGBA"), Layout(256, 192, "RGBA", 4)
    codestream = EmbeddedStream(layout, 2, compress(image, layout, [500, 5000])).codestream()
    (tmp_path / "a.jp2").write_bytes(data := jp2.wrap(codestream, Descriptor(256, 192, "RGBA")))
    parsed = glymur.Jp2k(tmp_path / "a.jp2")
    assert [box.box_id for box in parsed.box] == ["jP  ", "ftyp", "jp2h", "jp2c"]
    assert [box.box_id for box in parsed.box[2].box] == ["ihdr", "colr", "cdef"]
    assert parsed.shape == (192, 256, 4)
    assert same(Image.open(io.BytesIO(data)), decompress(codestream, layout))


@pytest.mark.parametrize("shape", [(64, 48), (37, 21)])
def test_the_wavelet_is_pywavelets_bior44_in_scale_and_at_the_borders(shape):
    samples = np.random.default_rng(0).normal(size=shape)
    low, (rows, columns, both) = pywt.dwt2(samples, "bior4.4", "reflect")
    ours = analyse(samples, 1)
    for orientation, theirs in ((LL, low), (LH, -rows), (HL, -columns), (HH, both)):
        height, width = ours[1, orientation].shape
        assert ours[1, orientation] == pytest.approx(theirs[2 : 2 + height, 2 : 2 + width], abs=1e-4)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2), (33, 70)])
def test_the_wavelet_inverts(shape):
    samples = np.random.default_rng(0).normal(size=(2, *shape))
    assert synthesise(analyse(samples, 3), 3) == pytest.approx(samples, abs=1e-4)


def test_a_dropped_codeblock_is_a_hole_in_our_subband():
    image, layout = photo((256, 192), "L"), Layout(256, 192, "L", 3, block_bits=4)
    image = image.point(lambda level: 64 + level // 2)  # clear of clipping
    blocks = EmbeddedStream(layout, 1, compress(image, layout, [None])).blocks
    band = next(band for band in layout.bands if (band.level, band.orientation) == (2, HL))
    del blocks[band.first + band.columns + 1]
    whole, holed = (
        analyse(to_planes(each), 3)[2, HL][0] for each in (image, decompress(single_layer(layout, blocks), layout))
    )
    assert np.abs(whole[16:32, 16:32]).max() > 20
    whole[16:32, 16:32] = 0
    assert np.abs(holed - whole).max() < 2.5
