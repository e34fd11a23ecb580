"""Codings drawn at random from the whole range. `python tests/coding_range.py FIRST COUNT` runs many."""

import math
import random
import sys
import traceback
from collections import Counter

import numpy as np
from PIL import Image
from samples import photo, same

from stillwire.common.errors import NothingToShowError, UsageError
from stillwire.common.pictures import image_in
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.registry import code, render, shot_packets
from stillwire.common.spec import SCHEME_OPTIONS, Spec
from stillwire.common.wire.packet import sort_packets
from stillwire.common.wire.stream import PartialStream


def spread(rng, least, most):
    return round(math.exp(rng.uniform(math.log(least), math.log(most))))


def draw_picture(rng):
    size = spread(rng, 1, 2000), spread(rng, 1, 2000)
    if rng.random() < 0.3:  # the small photographs of most cameras on such links
        size = (width := spread(rng, 60, 640)), width * 3 // 4
    mode = rng.choice(["RGB", "RGB", "RGB", "L", "L", "RGBA", "LA", "I;16"])
    samples = np.asarray(photo(size, mode))
    peak, noise = np.iinfo(samples.dtype).max, np.random.default_rng(rng.getrandbits(32))
    contrast, grain = rng.choice([0, 0.05, 1, 1, 1, 50]), rng.choice([0, 0, 0.01, 0.1, 2])
    mixed = (samples - np.float32(peak / 2)) * contrast + rng.choice([0, peak / 2, peak / 2, peak / 2, peak])
    if grain:
        mixed += grain * peak * noise.standard_normal(samples.shape, np.float32)
    return Image.fromarray(mixed.clip(0, peak).astype(samples.dtype))


def draw_keywords(rng):
    scheme = rng.choice([*SCHEME_OPTIONS, *["layered"] * 4])
    keywords = {name: rng.choice(choices) for name, choices in SCHEME_OPTIONS[scheme].items()}
    keywords |= rng.choice([{}, {"size": spread(rng, 32, 200_000)}, {"size": spread(rng, 500, 20_000)}])
    if "size" not in keywords:
        keywords |= rng.choice([{}, {}, {"bpp": spread(rng, 1, 800) / 100}, {"lossless": scheme == "layered"}])
    keywords["packet_size"] = rng.choice([1200, 255, spread(rng, 48, 8972), spread(rng, 48, 600)])
    if rng.random() < 0.75:  # as send and encode do, and get --no-repair
        keywords |= {"single_shot": True, "slow_link": rng.random() < 0.5, "burst": spread(rng, 10, 200) / 10}
        keywords["packets"] = rng.choice([None, None, spread(rng, 1, 2000)])
        keywords["loss"] = rng.choice([0, 0.1, 0.1, rng.uniform(0, 0.5), rng.uniform(0, 0.95)])
    elif rng.random() < 0.4:
        keywords |= {"tcp_share": rng.choice([1, rng.uniform(0.01, 1)]), "alpha": rng.uniform(1, 3)}
    return keywords | {"scheme": scheme, "tune": rng.choice(["looks", "psnr"])}


def check(seed):
    """How the case ended: "decoded" or "refused". Anything else raises."""
    rng = random.Random(seed)
    image, keywords, envelope_bytes = draw_picture(rng), draw_keywords(rng), rng.choice([0, 0, 16, 34])
    try:
        spec = Spec.from_keywords(**keywords)
        picture = image_in.load(image, spec, name=rng.choice(["", "a.jpg", "day 1/DSC_0001.JPG"]))
        if spec.scheme == "layered" and not spec.single_shot and not spec.tcp_share:
            stream = code_in_order(picture, spec).stream
            whole, part, prefix = PartialStream(1, len(stream)), PartialStream(1, len(stream)), b""
            whole.add(0, stream)
            part.add(0, stream[: rng.randint(1, len(stream))])
        else:
            coding = code(picture, spec, envelope_bytes)
            packets = shot_packets(coding, spec) if coding.shot else []
            assert all(len(packet) <= spec.packet_size - envelope_bytes for packet in packets)
            assert not spec.packets or len(packets) <= spec.packets
            some = rng.sample(packets, rng.randint(0, len(packets)))
            (whole, part), prefix = (next(iter(sort_packets(each)), None) for each in (packets, some)), coding.prefix
    except UsageError as refusal:
        assert "\n" not in str(refusal) and len(str(refusal)) > 20
        return "refused"
    rendered = render(whole, prefix)
    assert rendered.complete and (rendered.image.size, rendered.image.mode) == (image.size, image.mode)
    assert not spec.lossless or same(rendered.image, image)
    if part:
        try:
            assert render(part).image.size == image.size
        except NothingToShowError:
            assert part.missing or prefix
    return "decoded"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    endings = Counter()
    for case in range(first, first + count):
        try:
            endings[check(case)] += 1
        except Exception:
            endings["FAILED"] += 1
            print(case, *traceback.format_exc().splitlines()[-4:], sep="\n  ", flush=True)
    print(dict(endings))
    sys.exit(bool(endings["FAILED"]))
