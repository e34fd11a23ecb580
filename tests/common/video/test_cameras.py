"""A camera device, with a clip behind FFmpeg's interface in its place."""

import itertools
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import av
import pytest
from samples import moving, write_clip

from stillwire import ImageError, UsageError
from stillwire.common.video import cameras
from stillwire.common.video.cameras import CameraMode, camera_frames, parse_camera_size


def test_it_is_asked_for_its_mode_and_opened_again_when_it_stalls_or_goes(tmp_path, monkeypatch):
    write_clip(clip := tmp_path / "a.y4m", moving(3))
    real_open, asked = av.open, []

    @contextmanager
    def device(path, mode, kind, container_options, timeout):
        asked.append(container_options)
        if len(asked) == 2:
            raise FileNotFoundError
        with real_open(str(clip)) as opened:
            packets = itertools.islice(opened.demux(), 3)

            def demux():
                yield from packets
                raise BlockingIOError

            yield SimpleNamespace(streams=opened.streams, demux=demux)

    monkeypatch.setattr(av, "open", device)
    monkeypatch.setattr(cameras, "_STALL_SECONDS", 0.02)
    monkeypatch.setattr(cameras, "_REOPEN_SECONDS", 0.01)
    frames = camera_frames("/dev/video0", CameraMode(parse_camera_size("640 × 480"), 60), threading.Event())
    assert len(list(itertools.islice(frames, 5))) == 5
    assert asked == [{"fflags": "+nonblock", "video_size": "640x480", "framerate": "60"}] * 3


def test_one_that_never_worked_is_an_error():
    with pytest.raises(ImageError, match="cannot read /dev/null as video"):
        next(camera_frames("/dev/null", CameraMode(), threading.Event()))
    with pytest.raises(UsageError, match="1280x720"):
        parse_camera_size("720p")
