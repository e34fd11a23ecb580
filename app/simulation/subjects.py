"""What `simulate` sends: a picture or a clip, each coded and scored in its own way."""

from pathlib import Path
from typing import NamedTuple, Protocol

from stillwire.common.pictures import image_in
from stillwire.common.schemes.registry import code, shot_packets
from stillwire.common.spec import ORB_DCT, SCHEME_OPTIONS, Spec, usual_packet_size
from stillwire.common.video.clips import is_clip
from stillwire.simulation.clips import Shots, code_clip, read_clip, simulate_clip
from stillwire.simulation.simulator import Impairment, Outcome, simulate

DEFAULT_PACKETS, _LEAST_PACKETS, _CLIP_BPP = 40, 4, 0.5


class Budget(NamedTuple):
    """For each picture or frame, as the user gave it."""

    packets: int | None
    packet_size: int | None
    bpp: float | None


class Trials(NamedTuple):
    impairment: Impairment
    trials: int
    seed: int
    restore: bool


class Subject(Protocol):
    frames: int
    packets: int  # for each
    packet_size: int

    def code(self, spec: Spec, envelope_bytes: int) -> Shots: ...

    def run(self, shots: Shots, scheme: str, trials: Trials) -> Outcome: ...


class Still:
    frames = 1

    def __init__(self, source: Path | bytes, budget: Budget, max_side: int) -> None:
        self._picture = image_in.load(source, Spec(max_side=max_side))
        self.packet_size, image = budget.packet_size or usual_packet_size(False), self._picture.image
        self.packets = budget.packets or DEFAULT_PACKETS
        if budget.bpp:
            self.packets = max(_LEAST_PACKETS, round(budget.bpp * image.width * image.height / 8 / self.packet_size))

    def code(self, spec: Spec, envelope_bytes: int) -> Shots:
        return [shot_packets(code(self._picture, spec, envelope_bytes), spec)]

    def run(self, shots: Shots, scheme: str, trials: Trials) -> Outcome:
        return simulate(self._picture.image, shots[0], *trials)


class Clip:
    def __init__(self, path: Path, budget: Budget, max_side: int, frames: int) -> None:
        self._frames = read_clip(path, frames, max_side)
        self.frames = len(self._frames)
        self.packet_size, (width, height) = budget.packet_size or usual_packet_size(True), self._frames[0].size
        usual_bytes = (budget.bpp or _CLIP_BPP) * width * height / 8
        self.packets = budget.packets or max(1, round(usual_bytes / self.packet_size))
        self._frame_bytes = round(budget.packets * self.packet_size if budget.packets else usual_bytes)

    def code(self, spec: Spec, envelope_bytes: int) -> Shots:
        return code_clip(self._frames, spec, self._frame_bytes, envelope_bytes)

    def run(self, shots: Shots, scheme: str, trials: Trials) -> Outcome:
        return simulate_clip(self._frames, shots, scheme, *trials)


def open_subject(source: Path | bytes, budget: Budget, max_side: int, frames: int) -> Subject:
    if isinstance(source, Path) and is_clip(source):
        return Clip(source, budget, max_side, frames)
    return Still(source, budget, max_side)


def usual_schemes(path: Path) -> list[str]:
    return [f"{ORB_DCT}:descriptions={count}" for count in (1, 2, 4)] if is_clip(path) else list(SCHEME_OPTIONS)
