"""Reading video files. All of this blocks."""

import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

from PIL import Image

from ..errors import ImageError, UsageError, reason
from ..pictures.image_formats import SIGNATURE_BYTES, container_of, looks_like_picture
from ..pictures.readers.conventions import jpeg_segments
from .display import displayed
from .pyav import pyav

# A closed list: some of FFmpeg's other demuxers are playlists, which open further files and addresses.
_DEMUXERS = "avi,mov,matroska,mpeg,mpegts,asf,flv,ogg,mxf,nut,dv,ivf,wtv,rm,yuv4mpegpipe"
_RAW_DEMUXERS = "h264,hevc,mpegvideo,m4v,h263,vc1,obu,av1,mjpeg"
_CLOSED = {"format_whitelist": f"{_DEMUXERS},{_RAW_DEMUXERS},gif,apng", "protocol_whitelist": "none"}
_KINDS = "MP4, MOV, Matroska, WebM, AVI, MPEG, WMV, FLV, Ogg, MXF, DV, Y4M, or a raw stream"
_USUAL_FRAME_RATE, _FIRST_JPEG_BYTES = 25, 32 << 20
# A longer gap is a jump of the clock. Broadcast formats may have one wherever two pieces were joined.
_LONGEST_GAP, _LONGEST_BROADCAST_GAP, _GAP_FRAMES = 10.0, 0.5, 4


class ClipFrame(NamedTuple):
    seconds: float
    duration: float
    frame: Any  # PyAV's, since many are never looked at
    pixel_aspect: float

    @property
    def image(self) -> Image.Image:
        return displayed(self.frame, self.pixel_aspect)


def is_clip(path: str | os.PathLike[str]) -> bool:
    """And no picture, as an animation also is."""
    with suppress(OSError, ImageError, UsageError), open(path if os.path.isfile(path) else os.devnull, "rb") as file:
        if container_of(start := file.read(SIGNATURE_BYTES)):
            return True
        if start and not looks_like_picture(start, unsupported_too=True):
            _open(file, "it").close()
            return True
    return False


def is_still(file: BinaryIO) -> bool:
    """A single picture, or what may become one."""
    start = file.read(SIGNATURE_BYTES)
    is_picture = len(start) < SIGNATURE_BYTES or looks_like_picture(start, unsupported_too=True)
    return is_picture and not container_of(start) and not _animation_in(file)


def clip_frames(file: BinaryIO, label: str) -> Generator[ClipFrame, None, None]:
    count = 0
    with _open(file, label) as opened:
        if not (stream := opened.streams.best("video")):
            raise ImageError(f"{label} holds no video")
        if not stream.codec_context:
            raise ImageError(f"{label} is in a video codec that FFmpeg cannot decode")
        for count, frame in enumerate(frames_of(_packets(opened, stream), stream), 1):  # noqa: B007
            yield frame
    if not count:
        raise ImageError(f"{label} holds no video frame that can be decoded")


def frames_of(packets: Iterable[Any], stream: Any) -> Iterator[ClipFrame]:
    return _deinterlaced(_timed(_decoded(packets, stream), stream))


def _open(file: BinaryIO, label: str) -> Any:
    av, demuxer = pyav(f"reading {label}"), _animation_in(file)
    file.seek(0)
    try:
        return av.open(_Nameless(file), "r", demuxer, container_options=_CLOSED, metadata_errors="ignore")
    except (av.FFmpegError, OSError, ValueError) as error:
        file.seek(0)
        if container_of(file.read(SIGNATURE_BYTES)):
            raise ImageError(f"cannot read {label} as video, so it is damaged or unfinished: {reason(error)}") from None
        raise ImageError(f"{label} is not a video file ({_KINDS})") from None


class _Nameless:
    """So that FFmpeg goes by the content."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell


def _animation_in(file: BinaryIO) -> str | None:
    """Its demuxer, if it starts as a picture and has more."""
    file.seek(0)
    if file.read(2) == b"\xff\xd8":
        segments = list(jpeg_segments(b"\xff\xd8" + file.read(_FIRST_JPEG_BYTES)))
        is_followed = segments and segments[-1][1].lstrip(b"\0").startswith(b"\xff\xd8\xff")
        return "mjpeg" if is_followed and not any(body.startswith(b"MPF\0") for _, body in segments) else None
    file.seek(0)
    with suppress(OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        if getattr(image := Image.open(file, formats=("GIF", "PNG")), "is_animated", False):
            return "gif" if image.format == "GIF" else "apng"
    return None


def _packets(opened: Any, stream: Any) -> Iterator[Any]:
    """A file that is cut short ends where it is cut."""
    try:
        yield from opened.demux(stream)
    except (pyav().FFmpegError, OSError, ValueError, IndexError):
        yield None


def _decoded(packets: Iterable[Any], stream: Any) -> Iterator[Any]:
    for packet in packets:
        with suppress(pyav().FFmpegError):  # one damaged packet costs only its frame
            yield from stream.decode(packet)


def _timed(frames: Iterable[Any], stream: Any) -> Iterator[ClipFrame]:
    """Times start at 0 and run on, whatever the file's clock does."""
    demuxer, seconds, duration, last = stream.container.format.name, 0.0, 0.0, None
    is_raw, longest = demuxer in _RAW_DEMUXERS.split(","), _LONGEST_BROADCAST_GAP if "mpeg" in demuxer else _LONGEST_GAP
    for frame in frames:
        ticks = None if is_raw else frame.dts if demuxer == "avi" else frame.best_effort_timestamp
        at = None if ticks is None else float(ticks * stream.time_base)
        gap = 0.0 if at is None or last is None else at - last
        seconds += gap if 0 < gap <= max(longest, _GAP_FRAMES * duration) else duration
        rate = (is_raw and stream.codec_context.framerate) or stream.guessed_rate or _USUAL_FRAME_RATE
        duration, last = (not is_raw and float((frame.duration or 0) * stream.time_base)) or 1 / float(rate), at
        aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1
        yield ClipFrame(seconds, duration, frame, float(aspect))


def _deinterlaced(frames: Iterable[ClipFrame]) -> Iterator[ClipFrame]:
    """The filter looks one frame ahead."""
    graph, shape, waiting = None, None, deque[ClipFrame]()

    def through(frame: Any) -> Iterator[ClipFrame]:
        with suppress(BlockingIOError, EOFError):
            if graph:
                graph.push(frame)
                while waiting:
                    filtered = graph.pull()
                    yield waiting.popleft()._replace(frame=filtered)

    for each in frames:
        if shape != (shape := (each.frame.width, each.frame.height, each.frame.format.name)):
            yield from through(None)
            graph = None
            waiting.clear()
        if graph := graph or (each.frame.interlaced_frame and _deinterlacer(each.frame)):
            waiting.append(each)
            yield from through(each.frame)
        else:
            yield each
    yield from through(None)


def _deinterlacer(frame: Any) -> Any:
    graph = pyav().filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1, 1000))
    graph.link_nodes(
        source, graph.add("bwdif", "mode=send_frame:deint=interlaced"), graph.add("buffersink")
    ).configure()
    return graph
