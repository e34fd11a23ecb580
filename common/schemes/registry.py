"""Coding and rebuilding a picture in whichever scheme it uses."""

import importlib
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

from PIL import Image

from ..errors import FormatError, UsageError
from ..pictures import restoration
from ..pictures.picture import Descriptor, Noise, Picture, Rendered
from ..protection.erasure import MAX_COMPACT_FIRST_COUNT, MAX_COMPACT_PACKETS
from ..references.prediction import Predictor, unpredicted
from ..spec import MAX_CODED_BYTES, SCHEME_OPTIONS, Spec
from ..units import show_bytes
from ..wire.frame import Kind
from ..wire.packet import CodedPicture, Received
from ..wire.stream import PartialStream
from . import layered
from .interface import Restorer, Scheme, any_picture, unrestored

_SCHEME_NAMES = tuple(SCHEME_OPTIONS)


def _scheme(name: str) -> Scheme:
    return cast(Scheme, importlib.import_module(f".{name}", __package__))


def code(picture: Picture, spec: Spec, envelope_bytes: int = 0) -> CodedPicture:
    """`envelope_bytes` of each datagram are left free for what will be wrapped around a packet."""
    if spec.scheme not in SCHEME_OPTIONS:
        raise UsageError(f"{spec.scheme} is a scheme for video, which get, send and simulate take")
    name = "layered" if spec.tcp_share == 1 else spec.scheme  # all over TCP is a single description
    coding = _scheme(name).encode(picture, spec, spec.packet_size - envelope_bytes)
    if len(coding.stream) + len(coding.prefix) > MAX_CODED_BYTES:
        raise UsageError(f"the coded picture is over the limit of {show_bytes(MAX_CODED_BYTES)}")
    if spec.compact and (coding.shot > MAX_COMPACT_PACKETS or coding.levels[0].source_count > MAX_COMPACT_FIRST_COUNT):
        raise UsageError(f"this takes too many packets of {spec.packet_size} bytes: use larger ones, or a smaller size")
    return replace(coding, kind=Kind.PICTURE + _SCHEME_NAMES.index(name), compact=spec.compact)


def render_for_later(
    received: Received | PartialStream | None,
    prefix: bytes,
    admit: Callable[[Descriptor], None] = any_picture,
    predictor: Predictor = unpredicted,
) -> Rendered:
    """Unrestored, but with its noise if restoring is the last step of its scheme."""
    if isinstance(received, Received) and received.identity.kind != Kind.PICTURE:
        return render(received, prefix, None, admit)
    noises = []

    def note_noise(image: Image.Image, noise: Noise) -> Image.Image:
        noises.append(noise)
        return image

    rendered = _finish(layered.decode(received, prefix, note_noise, admit, predictor))
    return replace(rendered, noise=noises[0] if noises else None)


def shot_packets(coding: CodedPicture, spec: Spec, batch: int = 1) -> list[bytes]:
    """What a single shot sends. Each `batch` has packets that no other has."""
    if not 1 <= batch <= (most := coding.distinct_packets // coding.shot):
        raise UsageError(f"for this picture, batch must be 1 to {most}")
    return coding.packets(range((batch - 1) * coding.shot, batch * coding.shot)) * spec.copies


def render(
    received: Received | PartialStream | None,
    prefix: bytes = b"",
    restore_by: float | None = None,
    admit: Callable[[Descriptor], None] = any_picture,
    predictor: Predictor = unpredicted,
) -> Rendered:
    """The best picture so far. It is restored if `restore_by`, a time.time(), is given."""
    restorer: Restorer = unrestored if restore_by is None else partial(restoration.restore, deadline=restore_by)
    if restore_by is not None and time.time() > restore_by:
        raise restoration.OutOfTime
    if not isinstance(received, Received):
        rendered = layered.decode(received, prefix, restorer, admit, predictor)
    elif received.identity.kind < Kind.PICTURE:
        raise FormatError("these packets do not hold a picture")
    else:
        scheme = _scheme(_SCHEME_NAMES[received.identity.kind - Kind.PICTURE])
        rendered = scheme.decode(received, prefix, restorer, admit)
    return _finish(rendered)


def _finish(rendered: Rendered) -> Rendered:
    if shown := rendered.descriptor.shown_size:
        image = rendered.image.resize((shown[0], shown[1]), Image.Resampling.BILINEAR)
        rendered = replace(rendered, image=image, complete=False, codestream=b"")
    rendered.descriptor.annotate(rendered.image)
    return rendered
