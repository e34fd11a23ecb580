import av
import pytest
from samples import moving, photo

from stillwire.common.pictures.planes import psnr
from stillwire.common.video.clips import clip_frames, is_clip


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [
        ("avi", "mpeg4"),
        ("mp4", "mpeg4"),
        ("webm", "libvpx-vp9"),
        ("y4m", "rawvideo"),
        ("flv", "flv"),
        ("ogg", "libvpx"),
        ("mpg", "mpeg2video"),
        ("ts", "mpeg2video"),
        ("h264", "libx264"),
    ],
)
def test_each_container_is_known_by_its_content(tmp_path, suffix, codec):
    frames = moving(5)
    with av.open(str(path := tmp_path / f"a.{suffix}"), "w") as file:
        stream = file.add_stream("wrapped_avframe" if codec == "rawvideo" else codec, 25, width=176, height=144)
        for frame in (*map(av.VideoFrame.from_image, frames), None):
            file.mux(stream.encode(frame))
    with path.rename(tmp_path / "unnamed").open("rb") as file:
        read = list(clip_frames(file, "it"))
    assert len(read) == 5 and read[4].seconds == pytest.approx(0.16) and psnr(frames[4], read[4].image) > 22


@pytest.mark.parametrize("suffix", ["png", "jpg", "gif", "avif", "webp", "tif", "jp2"])
def test_a_picture_is_no_clip(tmp_path, suffix):
    photo((20, 20)).save(tmp_path / f"a.{suffix}")
    assert not is_clip(tmp_path / f"a.{suffix}")
