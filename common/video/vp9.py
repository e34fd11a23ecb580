"""VP9 in real time, with a budget for each frame. All of this blocks, but lets other threads run."""

from fractions import Fraction
from typing import Any, NamedTuple

from PIL import Image

from ..errors import FormatError, ImageError, reason
from .pyav import SCALER_THREADS, pyav

MAX_PIXELS = 3840 * 2160
_TICKS, _NOMINAL_FRAME_SECONDS, _BUFFER_FRAMES = 1_000_000, 1 / 7.5, 4.5
_MOST_DRIFT, _DRIFT_SMOOTHING = 5, 0.25  # of the budget from the one that the encoder was opened for
_BT601 = 6
# Cyclic refresh (aq-mode 3) sharpens a still background a little in each frame, so that frames are of even size.
_OPTIONS = {"deadline": "realtime", "cpu-used": "7", "lag-in-frames": "0", "aq-mode": "3", "qmin": "4", "qmax": "63"}


class CodedFrame(NamedTuple):
    data: bytes
    is_key: bool


class Vp9Encoder:
    """An open encoder's bit rate cannot be changed. So each frame claims to last as long as its budget takes."""

    def __init__(self, options: dict[str, str] | None = None) -> None:
        self._av, self._options = pyav(), _OPTIONS | {"max-intra-rate": "400"} | (options or {})
        self._context: Any = None
        self._nominal = self._usual = 0.0
        self._clock = 0

    def encode(self, image: Image.Image, budget: int) -> list[CodedFrame]:
        self._usual += _DRIFT_SMOOTHING * (budget - self._usual)
        drifted = not self._nominal / _MOST_DRIFT < self._usual < self._nominal * _MOST_DRIFT
        try:
            if drifted or image.size != (self._context.width, self._context.height):
                self._open(image.size, budget)
            frame = self._av.VideoFrame.from_image(image).reformat(format="yuv420p", threads=SCALER_THREADS)
            frame.pts, frame.time_base = self._clock, self._context.time_base
            frame.duration = max(1, round(_TICKS * _NOMINAL_FRAME_SECONDS * budget / self._nominal))
            self._clock += frame.duration
            return [CodedFrame(bytes(packet), packet.is_keyframe) for packet in self._context.encode(frame)]
        except self._av.FFmpegError as error:
            raise ImageError(f"VP9 cannot code this frame: {reason(error)}") from None

    def _open(self, size: tuple[int, int], budget: int) -> None:
        self._context = context = self._av.CodecContext.create("libvpx-vp9", "w")
        context.width, context.height, context.pix_fmt, context.colorspace = *size, "yuv420p", _BT601
        context.time_base, context.framerate = Fraction(1, _TICKS), Fraction(15, 2)
        context.bit_rate = rate = max(1000, round(8 * budget / _NOMINAL_FRAME_SECONDS))
        context.gop_size, context.thread_count, buffer = 1 << 30, 1, round(8 * budget * _BUFFER_FRAMES)
        limits = {"minrate": rate, "maxrate": rate, "bufsize": buffer, "rc_init_occupancy": buffer * 2 // 3}
        context.options = {name: str(value) for name, value in limits.items()} | self._options
        self._nominal = self._usual = budget


class Vp9Decoder:
    def __init__(self) -> None:
        self._av = pyav()
        self._context = self._av.CodecContext.create("vp9", "r")
        self._context.thread_count, self._context.options = 1, {"max_pixels": str(2 * MAX_PIXELS)}

    def decode(self, data: bytes) -> Image.Image | None:
        try:
            frames = self._context.decode(self._av.Packet(data)) if data else []
            return frames[-1].to_image(threads=SCALER_THREADS) if frames else None
        except self._av.FFmpegError as error:
            raise FormatError(f"a frame cannot be decoded: {reason(error)}") from None
