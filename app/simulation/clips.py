"""A clip's real packets through the simulator's losses, each frame scored by what is then on screen."""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from stillwire.common.errors import NothingToShowError
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes.registry import code, render, shot_packets
from stillwire.common.spec import ORB_DCT, Spec
from stillwire.common.video.clips import clip_frames
from stillwire.common.video.frames import as_frame, frame_spec
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.orb_dct.descriptions import planned_descriptions, planned_loss
from stillwire.common.video.orb_dct.encoder import OrbDctEncoder
from stillwire.common.wire.packet import sort_packets
from stillwire.simulation.simulator import Impairment, Outcome, flat_picture

Shots = list[list[bytes]]  # the packets of each frame


def read_clip(path: Path, count: int, max_side: int) -> list[Image.Image]:
    spec = frame_spec(Spec(ORB_DCT, max_side=max_side))
    with open(path, "rb") as file:
        return [
            as_frame(image_in.load(frame.image, spec))
            for frame in itertools.islice(clip_frames(file, str(path)), count)
        ]


def code_clip(frames: list[Image.Image], spec: Spec, frame_bytes: int, envelope_bytes: int) -> Shots:
    """A scheme for pictures codes each frame alone, in `spec.packets` packets."""
    if spec.scheme != ORB_DCT:
        return [shot_packets(code(image_in.load(frame, spec), spec, envelope_bytes), spec) for frame in frames]
    encoder = OrbDctEncoder(spec, spec.packet_size - envelope_bytes, stream=1)
    return [encoder.encode(frame, frame_bytes, planned_descriptions(spec), 0, planned_loss(spec)) for frame in frames]


def simulate_clip(
    frames: list[Image.Image], shots: Shots, scheme: str, impairment: Impairment, trials: int, seed: int, restore: bool
) -> Outcome:
    """A trial's quality is the mean over its frames. The typical picture is the median trial's last frame."""
    packets = [packet for shot in shots for packet in shot]
    qualities, last_frames, arrived, blank = [], [], 0, 0
    for trial in range(trials):
        survivors, scores = set(impairment.apply(packets, seed, trial, trials)), []
        decode = OrbDctDecoder(restore).decode if scheme == ORB_DCT else _still_decoder(restore)
        screen = flat = flat_picture(frames[0])
        for frame, shot in zip(frames, shots, strict=True):
            screen = decode(kept := [packet for packet in shot if packet in survivors]) or screen
            scores.append(psnr(frame, screen))
            arrived += len(kept)
        qualities.append(float(np.mean(scores)))
        last_frames.append(screen)
        blank += screen is flat
    return Outcome(
        qualities, 1 - arrived / (trials * len(packets)), blank, last_frames[np.argsort(qualities)[trials // 2]]
    )


def _still_decoder(restore: bool) -> Callable[[list[bytes]], Image.Image | None]:
    def decode(packets: list[bytes]) -> Image.Image | None:
        for received in sort_packets(packets):
            with suppress(NothingToShowError):
                return render(received, restore_by=math.inf if restore else None).image
        return None

    return decode
