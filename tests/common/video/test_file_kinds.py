"""The video files that people have, made by the ffmpeg command from one scene."""

import shlex
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
from PIL import Image, ImageOps

from stillwire import ImageError
from stillwire.common.pictures.planes import psnr
from stillwire.common.video.clips import clip_frames, is_clip, is_still

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")

FRAMES, SIZE = 25, (176, 144)
H264, HEVC = "-c:v libx264 -pix_fmt yuv420p", "-c:v libx265 -x265-params log-level=none"
HDR = "-vf format=gbrp,zscale=tin=bt709:pin=bt709:t={}:p=bt2020:m=bt2020nc:r=tv:npl=203,format=yuv420p10le " + HEVC
SOUND = "-f lavfi -i sine=d=1"
# By name: options, and what is to be expected if that is not 25 frames in a second.
KINDS = {
    "plain.mp4": (H264,),
    "UPPER.MP4": (H264,),
    "bt709.mp4": (f"-vf scale=out_color_matrix=bt709 -colorspace bt709 {H264}",),
    "full601.avi": ("-c:v mjpeg -q:v 3",),
    "full709.webm": (
        "-vf scale=out_color_matrix=bt709:out_range=pc -colorspace bt709 -color_range pc -pix_fmt yuv420p",
    ),
    "reserved.mp4": (
        f"{H264} -bsf:v h264_metadata=colour_primaries=0:transfer_characteristics=0:matrix_coefficients=3",
    ),
    "odd.mkv": ("-vf scale=175:143 -c:v libx264 -pix_fmt yuv444p", {"size": (175, 143)}),
    "grey.mkv": ("-c:v ffv1 -pix_fmt gray", {"least": 14}),
    "variable.mp4": (f"-vf \"select='lt(n,5)+gt(n,19)'\" -vsync vfr {H264}", {"count": 10}),
    "fast.mp4": (f"-vf fps=240 {H264}", {"count": 240}),
    "slow.mp4": (f"-vf fps=2 {H264}", {"count": 2, "least": 16}),
    "cover.mp4": ("-i cover.jpg -map 0 -map 1 -c:v:0 libx264 -c:v:1 mjpeg -disposition:v:1 attached_pic",),
    "cover.mkv": (f"-i cover.jpg -map 1 -map 0 {H264} -disposition:v:0 0 -disposition:v:1 default",),
    "sound first.mp4": (f"{SOUND} -map 1 -map 0 {H264}",),
    "edit list.mp4": (f"{H264} -output_ts_offset 3",),
    "fragments.mp4": (f"{H264} -g 5 -movflags frag_keyframe+empty_moov",),
    "offset.ts": (f"{H264} -output_ts_offset 600",),
    "plain.h264": (H264,),
    "av1.mkv": ("-c:v libaom-av1 -cpu-used 8 -usage realtime -pix_fmt yuv420p",),
    "prores.mov": ("-c:v prores",),
    "xvid.avi": ("-c:v mpeg4 -vtag XVID -q:v 3",),
    "no b.avi": (f"{H264} -bf 0",),
    "b.avi": (H264,),
    "plain.flv": ("-q:v 3",),
    "plain.ogv": ("-q:v 8",),
    "plain.y4m": ("-pix_fmt yuv420p",),
    "wide.mp4": (f"-vf scale=132:144,setsar=4/3 {H264}",),
    "phone.3gp": ("-c:v h263 -q:v 3", {"size": (192, 144)}),
    "hlg.mp4": (HDR.format("arib-std-b67"), {"least": 24}),
    "pq.mp4": (HDR.format("smpte2084"), {"least": 24}),
    "camcorder.MTS": (f"{H264} -f mpegts -mpegts_m2ts_mode 1",),
    "delimited.h264": (f"{H264} -x264-params aud=1",),
    "ten.h264": (f"-vf fps=10 {H264}", {"count": 10}),
    "plain.h265": (f"{HEVC} -pix_fmt yuv420p",),
    "plain.wmv": ("-c:v wmv2 -q:v 3",),
    "plain.mjpeg": ("-q:v 3",),
    "title.avi": ("-c:v mpeg4 -q:v 3 -metadata title=Caf\udce9",),
    "plain.m2v": ("-q:v 3",),
    "plain.gif": ("-filter_complex split[a][b];[a]palettegen[p];[b][p]paletteuse",),
    "plain.apng": ("",),
    "plain.mxf": ("-q:v 3",),
}


def scene(number):
    """A bar crosses patches of colour."""
    image = Image.new("RGB", SIZE, (90, 110, 140))
    for at, colour in enumerate(((200, 30, 30), (30, 160, 60), (235, 235, 235), (20, 20, 20))):
        image.paste(colour, (32 * at, 0, 32 * at + 32, 48))
    image.paste("white", (6 * number, 96, 6 * number + 16, 144))
    return image


@pytest.fixture(scope="module")
def make(tmp_path_factory):
    folder, pixels = tmp_path_factory.mktemp("clips"), b"".join(scene(number).tobytes() for number in range(FRAMES))
    Image.new("RGB", (64, 64), "blue").save(folder / "cover.jpg")

    @cache
    def run(name, options):
        source = "ffmpeg -v error -f rawvideo -pix_fmt rgb24 -s 176x144 -r 25 -i -"
        subprocess.run([*source.split(), *shlex.split(options), name], input=pixels, cwd=folder, check=True)
        return (folder / name).read_bytes()

    return run


@pytest.fixture
def play(tmp_path):
    def read(data):
        (path := tmp_path / "unnamed").write_bytes(data)
        with path.open("rb") as file:
            assert not is_still(file)
            return list(clip_frames(file, "it"))

    return read


def likeness(frame, number):
    return psnr(scene(number), frame.image.resize(SIZE))


def gaps(frames):
    return np.diff([frame.seconds for frame in frames])


@pytest.mark.parametrize("name", KINDS)
def test_it_plays_rightly(make, play, name):
    options, unusual = (*KINDS[name], {})[:2]
    frames, expected = play(make(name, options)), {"count": FRAMES, "size": SIZE, "least": 27} | unusual
    assert (len(frames), frames[0].image.size) == (expected["count"], expected["size"])
    assert frames[-1].seconds + frames[-1].duration == pytest.approx(1, abs=0.05) and gaps(frames).min() > 0
    for frame in frames[:: len(frames) // 4 or 1]:
        nearest = round(25 * frame.seconds)
        assert max(likeness(frame, number) for number in range(nearest - 1, nearest + 2)) > expected["least"]


@pytest.mark.parametrize(
    ("matrix", "shown"),
    [
        ((0, 1, -1, 0), lambda image: image.rotate(-90, expand=True)),
        ((-1, 0, 0, -1), lambda image: image.rotate(180)),
        ((0, -1, 1, 0), lambda image: image.rotate(90, expand=True)),
        ((-1, 0, 0, 1), ImageOps.mirror),
        ((1, 0, 0, -1), ImageOps.flip),
        ((0, 1, 1, 0), lambda image: image.transpose(Image.Transpose.TRANSPOSE)),
    ],
)
def test_turned_and_mirrored(make, play, matrix, shown):
    data = bytearray(make("plain.mp4", H264))
    for offset, value in zip((0, 4, 12, 16), matrix, strict=True):
        data[(at := data.index(b"tkhd") + 44 + offset) : at + 4] = (value << 16).to_bytes(4, signed=True)
    assert psnr(shown(scene(0)), play(data)[0].image) > 27


@pytest.mark.parametrize(
    ("first", "second"), [("plain.ts", "offset.ts"), ("plain.ts", "plain.ts"), ("plain.ts", "small.ts")]
)
def test_joined_pieces_play_on_whatever_their_clocks_and_sizes(make, play, first, second):
    options = {"plain.ts": H264, "offset.ts": KINDS["offset.ts"][0], "small.ts": f"-vf scale=88:72 {H264}"}
    frames = play(make(first, options[first]) + make(second, options[second]))
    assert len(frames) == 2 * FRAMES and gaps(frames) == pytest.approx(0.04, abs=0.001)
    assert likeness(frames[FRAMES + 3], 3) > 24


def test_a_capture_that_starts_in_the_middle(make, play, tmp_path):
    frames = play(make("capture.ts", "-c:v mpeg2video -q:v 2 -g 5")[188 * 21 :])
    assert len(frames) >= 15 and likeness(frames[-1], FRAMES - 1) > 27 and is_clip(tmp_path / "unnamed")


def test_damage_costs_only_its_frames(make, play):
    data = make("first.mp4", f"{H264} -g 5 -qp 5 -movflags faststart")
    middle = (data.index(b"mdat") + len(data)) // 2
    frames = play(data[:middle] + bytes(512) + data[middle + 512 :])
    assert len(frames) >= FRAMES - 10 and likeness(frames[-1], FRAMES - 1) > 27
    assert 5 < len(play(data[:middle])) < FRAMES


def test_an_interlaced_clip_shows_no_combs(make, play):
    frames = play(make("interlaced.ts", "-vf tinterlace=interleave_top -flags +ilme+ildct -c:v mpeg2video -q:v 2"))
    rows = np.asarray(frames[5].image.convert("L"), float)[100:140]
    assert len(frames) == 12 and np.abs(np.diff(rows, axis=0)).mean() < 1.5 and likeness(frames[5], 10) > 26


def test_what_cannot_be_played_is_refused_with_the_cause(make, play, tmp_path):
    (tmp_path / "real.ts").write_bytes(make("plain.ts", H264))
    for data, cause in (
        (make("plain.mp4", H264).partition(b"moov")[0][:-4], "damaged or unfinished"),
        (make("sound.m4a", f"{SOUND} -map 1"), "holds no video"),
        (b"Battery at 12 volts, and all is well.\n" * 9, "not a video file"),
        (f"ffconcat version 1.0\nfile '{tmp_path}/real.ts'\n".encode(), "not a video file"),
        (f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{tmp_path}/real.ts\n".encode(), "not a video file"),
    ):
        with pytest.raises(ImageError, match=cause):
            play(data)
