"""The orb-dct scheme beside the figures of the thesis's chapters 4 and 5. Needs PyAV.

Quality is the mean PSNR of luma, as in the thesis. Its clips are not to be had, so these are others.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
from harness import finish, table, target

from stillwire.common.protection.traces import read_recording
from stillwire.common.spec import Spec
from stillwire.common.video.clips import is_clip
from stillwire.common.video.orb_dct import transform
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.orb_dct.descriptions import planned_loss
from stillwire.common.video.orb_dct.encoder import OrbDctEncoder
from stillwire.common.video.orb_dct.geometry import Geometry, to_planes
from stillwire.common.video.orb_dct.syntax import read_header
from stillwire.simulation.clips import read_clip

FRAMES, PACKET_BYTES, BPPS, FACTORS, WINDOWS = 45, 536, (0.2, 0.5), (4, 8, 16), 3
THESIS_FACTORS = (10,)
TABLE_4_3_EXACT, TABLE_4_3_QUANTISED, TABLE_4_5 = "1.4 to 1.9", "0.3 to 0.7", "0.26 to 0.66"


class Clip:
    def __init__(self, path):
        self.name, self.frames = path.stem, read_clip(path, FRAMES, 352)
        self.width, self.height = self.frames[0].size
        self.lumas = [to_planes(frame)[0] for frame in self.frames]

    def code(self, descriptions=2, bpp=BPPS[0], loss=0.0, transform="orb", **options):
        spec = Spec.from_keywords(scheme="orb-dct", transform=transform, **options)
        encoder = OrbDctEncoder(spec, PACKET_BYTES, stream=1)
        budget = round(bpp * self.width * self.height / 8)
        return [encoder.encode(frame, budget, descriptions, 0, loss) for frame in self.frames]

    def psnr(self, luma, shown):
        return 10 * np.log10(255**2 / np.square(luma - shown.astype(float))[: self.height, : self.width].mean())

    def quality(self, shots, restore=False, feedback=True):
        decoder, scores = OrbDctDecoder(restore, feedback), []
        for luma, shot in zip(self.lumas, shots, strict=True):
            decoder.decode(shot)
            scores.append(self.psnr(luma, decoder.shown[0] if decoder.shown else np.full_like(luma, 128)))
        return float(np.mean(scores))

    def unquantised(self, descriptions, orb):
        """From the first description alone."""
        geometry, scores = Geometry(self.width, self.height, descriptions), []
        for luma in self.lumas:
            plane, known = np.zeros(luma.shape, np.float32), np.zeros(luma.shape, bool)
            plane[geometry.phase(0)], known[geometry.phase(0)] = transform.description_of(luma, geometry, 0, +orb), True
            scores.append(self.psnr(luma, transform.fill_in(plane, known, descriptions)))
        return float(np.mean(scores))


def first_description(shots):
    return [[packet for packet in shot if not read_header(packet)[0].description] for shot in shots]


def through(shots, losses, window):
    """Windows are spread evenly over the trace."""
    lost = itertools.islice(itertools.cycle(losses), window * len(losses) // WINDOWS, None)
    return [[packet for packet in shot if not next(lost)] for shot in shots]


def size(shots):
    return sum(len(packet) for shot in shots for packet in shot)


def transforms(clips):
    rows = []
    for clip, descriptions, bpp in itertools.product(clips, (2, 4), BPPS):
        coded = [clip.code(descriptions, bpp, transform=name) for name in ("orb", "plain")]
        one, both = ([clip.quality(kept(shots)) for shots in coded] for kept in (first_description, list))
        exact = clip.unquantised(descriptions, True) - clip.unquantised(descriptions, False)
        network = [clip.quality(shots, True) - plain for shots, plain in zip(coded, both, strict=True)]
        rows.append((clip.name, descriptions, bpp, both[1], exact, one[0] - one[1], both[0] - both[1], *network))
    gains = "ORB, unquantised", "ORB, one arrives", "ORB, all arrive", "network after ORB", "network after DCT"
    thesis = "thesis", "", "", "", TABLE_4_3_EXACT, TABLE_4_3_QUANTISED, "", TABLE_4_5, TABLE_4_5
    table("Gain in dB", ("clip", "descriptions", "bpp", "DCT, all arrive", *gains), [*rows, thesis])
    target("ORB-DCT's least gain when one description arrives", min(row[5] for row in rows), ">", 0)
    target("the network's least gain", min(min(row[7:]) for row in rows), ">", 0)


def at_the_thesis_quantisers(clips):
    rows = []
    for clip, factor in itertools.product(clips, THESIS_FACTORS):
        coded = [clip.code(factor=factor, transform=name) for name in ("orb", "plain")]
        one, both = ([clip.quality(kept(shots)) for shots in coded] for kept in (first_description, list))
        rows.append((clip.name, factor, one[0] - one[1], both[0] - both[1], size(coded[0]) / size(coded[1])))
    table("ORB-DCT over DCT at one quantiser", ("clip", "factor", "one arrives, dB", "both, dB", "bytes"), rows)


def traces(clips, paths):
    """The default is told each trace's loss, as a sender is by its client's reports."""
    ways, rows = [(1, "plain"), (4, "orb"), (2, "orb"), (2, "plain")], []
    fixed = [[(clip, clip.code(count, transform=name)) for clip in clips] for count, name in ways]
    for name, recording in [("none", None), *((path.stem, read_recording(path)) for path in paths)]:
        losses, loss = (recording.losses, planned_loss(Spec(), recording.channel)) if recording else (b"\0", 0.0)
        windows = range(WINDOWS if recording else 1)
        coded = [*fixed, [(clip, clip.code(loss=loss, transform="auto")) for clip in clips]]
        met = [[(clip, through(shots, losses, n)) for clip, shots in way for n in windows] for way in coded]
        means = [np.mean([clip.quality(shots, True) for clip, shots in way]) for way in met]
        without = np.mean([clip.quality(shots, True, feedback=False) for clip, shots in met[-1]])
        share = 1 - sum(size(shots) for _, shots in met[-1]) / len(windows) / sum(size(shots) for _, shots in coded[-1])
        rows.append((name, f"{share:.0%}", *means, means[-1] - without))
    header = "trace", "lost", "1 description", "4, orb", "2, orb", "2, plain", "2, auto", "gain from feedback"
    table("dB under real losses", header, rows)
    target("auto under the better of orb and plain, at worst", max(max(row[4:6]) - row[6] for row in rows), "<=", 0.2)


def savings(clip, runs, plain, kept):
    """Bytes saved at equal quality, in per cent, and dB gained at equal bytes."""
    (sizes, qualities), (plain_sizes, plain_qualities) = (
        np.array(sorted((np.log(size(shots)), clip.quality(kept(shots))) for shots in each)).T for each in (runs, plain)
    )
    ratio = np.exp(sizes - np.interp(qualities, plain_qualities, plain_sizes)).mean()
    return 100 * (1 - ratio), (qualities - np.interp(sizes, plain_sizes, plain_qualities)).mean()


def rate_control(clips):
    rows = []
    for clip in clips:
        slope = [clip.code(bpp=bpp) for bpp in (0.3, 0.5, 0.8)]
        uniform = [clip.code(bpp=bpp, allocation="uniform") for bpp in (0.2, 0.3, 0.5, 0.8, 1.5)]
        scaled = [clip.code(factor=factor, matrix="scaled") for factor in FACTORS]
        flat = [clip.code(factor=factor) for factor in (3, *FACTORS, 20)]
        for label, *pair in (("constant slope", slope, uniform), ("scaled matrix", scaled, flat)):
            rows.append((clip.name, label, *savings(clip, *pair, first_description), *savings(clip, *pair, list)))
    header = "clip", "", "one arrives: bytes saved, %", "or dB", "all arrive: bytes saved, %", "or dB"
    table("Rate control", header, rows)


def speed(path):
    frames = [frame.resize((176, 144)) for frame in read_clip(path, FRAMES, 352)]
    encoder, decoder, started = OrbDctEncoder(Spec("orb-dct"), PACKET_BYTES), OrbDctDecoder(), time.perf_counter()
    for frame in frames:
        decoder.decode(encoder.encode(frame, 1500, 2, 0))
    target(
        f"{path.stem}: QCIF coded and decoded, over 15 frames a second",
        FRAMES / (time.perf_counter() - started) / 15,
        ">=",
        1,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help="a folder")
    parser.add_argument("--traces", type=Path, required=True, help="a folder of loss traces")
    args = parser.parse_args()
    if not (paths := sorted(filter(is_clip, args.clips.iterdir()))):
        parser.error(f"there are no clips in {args.clips}")
    clips = [Clip(path) for path in paths]
    speed(paths[0])
    transforms(clips)
    at_the_thesis_quantisers(clips)
    rate_control(clips)
    traces(clips, sorted(args.traces.glob("*.txt")))
    finish()


if __name__ == "__main__":
    main()
