"""The papers' tables, from a folder with lena, barbara, goldhill, peppers, boat and zelda as PNG files.

As the papers do, the rates here count a codestream's bytes and no packet headers, and nothing is restored.
"""

import argparse
import io
import random
from functools import partial
from pathlib import Path

import numpy as np
from harness import best_time, finish, table, target
from PIL import Image

import stillwire
from stillwire.common.j2k.codec import compress, decompress
from stillwire.common.j2k.embedded import EmbeddedStream
from stillwire.common.j2k.layout import HH, HL, LH, LL, Layout, natural_levels
from stillwire.common.j2k.wavelet import analyse, synthesise
from stillwire.common.pictures.image_in import load
from stillwire.common.pictures.planes import from_planes, psnr, to_planes
from stillwire.common.pictures.plots import new_figure, save_figure
from stillwire.common.protection.channel import Channel
from stillwire.common.schemes import correlation, scatter
from stillwire.common.schemes.concealment import conceal
from stillwire.common.schemes.interleaving import COLUMNS, between, join, split
from stillwire.common.schemes.orb import ridge_for
from stillwire.common.schemes.orb_transform import RIDGES, fit_inverse, prefilter, reconstruct
from stillwire.common.schemes.registry import code, render
from stillwire.common.spec import SCHEME_OPTIONS, Spec
from stillwire.common.wire.packet import sort_packets
from stillwire.simulation.simulator import RandomLoss, simulate

RATES = (0.5, 0.25, 0.125)


def coded(planes, bpp, levels=5):
    """Through JPEG 2000 and back, in a file of that rate. No rate means no quantisation."""
    if bpp is None:
        return planes
    image = from_planes(planes, "L")
    layout = Layout(*image.size, "L", natural_levels(*image.size, levels))
    stream = compress(image, layout, [int(bpp * planes.size / 8) - len(layout.codestream(1, []))])
    return to_planes(decompress(EmbeddedStream(layout, 1, stream).codestream(), layout))


def quality(image, planes):
    return psnr(image, from_planes(planes, "L"))


def beside(ours, theirs):
    return [f"{a:.2f} ({b:.2f})" for a, b in zip(ours, theirs, strict=True)]


def yu_wah_loss_free(lena):
    planes = to_planes(lena)

    def segmented(side, bpp):
        cuts = range(0, 512, side)
        return np.block([[coded(planes[:, y : y + side, x : x + side], bpp) for x in cuts] for y in cuts])

    def interleaved(count, bpp):
        return join([coded(part, bpp, 4) for part in split(planes, count)])

    cases = {
        "unsegmented": (partial(coded, planes), (37.16, 34.08, 30.97)),
        "256×256 segments": (partial(segmented, 256), (36.02, 32.76, 29.41)),
        "128×128 segments": (partial(segmented, 128), (33.92, 29.42, 24.14)),
        "2-way": (partial(interleaved, 2), (34.95, 31.06, 27.78)),
        "4-way": (partial(interleaved, 4), (30.62, 28.03, 25.22)),
    }
    ours = {name: [quality(lena, make(bpp)) for bpp in RATES] for name, (make, _) in cases.items()}
    rows = [(name, *beside(ours[name], theirs)) for name, (_, theirs) in cases.items()]
    table("Yu and Wah, Tables 1 and 6: lena, nothing lost", ("", *(f"{bpp} bpp" for bpp in RATES)), rows)
    for name in ("unsegmented", "2-way"):
        target(f"{name}: greatest difference, dB", np.abs(np.subtract(ours[name], cases[name][1])).max(), "<=", 0.3)


def yu_wah_correlations(lena):
    found = correlation.measured(*(analyse(part, 4) for part in split(to_planes(lena), 2)))
    theirs = {HL: (0.369, 0.820, 0.954, 0.992), LH: (0.370, 0.851, 0.954, 0.981), HH: (0.119, 0.674, 0.914, 0.977)}
    names = {HL: "high-pass across columns", LH: "high-pass down rows", HH: "both"}
    rows = [
        (names[o], *(f"{found[level, o]:.3f} ({rho:.3f})" for level, rho in enumerate(theirs[o], 1))) for o in theirs
    ]
    rows.append(("lowest band", "", "", "", f"{found[4, LL]:.3f} (0.999)"))
    table(
        "Yu and Wah, Table 2: correlation between lena's descriptions", ("", *(f"level {n}" for n in range(1, 5))), rows
    )


def yu_wah_gains(images):
    theirs = {
        "lena": (0.64, 0.69, 0.70, 0.70),
        "barbara": (2.02, 2.02, 2.15, 2.35),
        "boat": (1.09, 1.00, 1.08, 1.11),
        "goldhill": (0.50, 0.50, 0.49, 0.59),
        "peppers": (0.64, 0.64, 0.66, 0.76),
        "zelda": (0.70, 0.76, 0.77, 0.78),
    }
    methods, rows, measured = ("unified", "scenes", "image", "measured"), [], {}
    for name in theirs:
        image = images[name]
        parts = split(to_planes(image), 2)
        even, originals = coded(parts[0], 0.5, 4), [analyse(part, 4) for part in parts]
        donor, duplicated, gains = analyse(even, 4), quality(image, join([even, even])), []
        for method in methods:
            summary = correlation.summarise(*originals, method, True, even.size)
            weights = correlation.weights(summary, donor, method, True, even.size)
            odd = synthesise({band: values * weights[band] for band, values in donor.items()}, 4)
            gains.append(quality(image, join([even, odd])) - duplicated)
        measured[name] = gains[-1]
        interpolated = quality(image, join([even, between(even, 0, COLUMNS)])) - duplicated
        rows.append((name, *beside(gains, theirs[name]), interpolated))
    title = "Yu and Wah, Table 4: gain over duplication at 0.5 bpp, one description lost"
    table(title, ("", *methods, "interpolation"), rows)
    for name in ("lena", "barbara"):
        target(f"{name}: gain with measured correlation, dB", measured[name], ">=", theirs[name][-1] - 0.3)


def orb_cases(image, descriptions, bpp, cases):
    """For each set of descriptions received: PSNR with the plain transform, and with ORB."""
    planes, results = to_planes(image), []
    ridge = ridge_for(planes, "L", bpp) if bpp else RIDGES[0]
    for source in (planes, prefilter(planes, descriptions, ridge)):
        parts = [coded(part, bpp) for part in split(source, descriptions)]
        gains = b"" if source is planes else fit_inverse(parts, planes, ridge)
        masks = [[np.full(parts[0].shape[1:], d in case) for d in range(descriptions)] for case in cases]
        results.append([quality(image, reconstruct(parts, present, gains)) for present in masks])
    return list(zip(*results, strict=True))


def su_wah(images):
    # The paper's plain and ORB figures, case by case.
    two_way = {
        ("barbara", None): ((25.21, 26.67),),
        ("goldhill", None): ((32.58, 34.05),),
        ("peppers", None): ((31.60, 33.24),),
        ("lena", None): ((34.11, 35.83),),
        ("barbara", 0.5): ((24.35, 25.31), (27.94, 27.82)),
        ("goldhill", 0.5): ((29.55, 30.21), (31.33, 31.17)),
        ("peppers", 0.5): ((30.53, 31.23), (31.67, 31.68)),
        ("lena", 0.5): ((32.12, 33.18), (34.59, 34.44)),
        ("lena", 0.25): ((29.91, 30.63), (30.91, 30.99)),
        ("lena", 1.0): ((33.33, 34.70), (37.71, 37.50)),
    }
    four_way = {
        ("barbara", None): ((25.05, 25.82), (25.21, 26.67), (27.12, 27.93), (29.66, 29.31)),
        ("goldhill", None): ((30.01, 31.33), (32.58, 34.05), (31.90, 32.45), (34.34, 35.41)),
        ("peppers", None): ((30.07, 31.27), (31.60, 33.24), (30.83, 31.92), (33.04, 34.10)),
        ("lena", None): ((32.86, 34.25), (34.10, 35.83), (36.12, 37.43), (36.23, 36.41)),
        ("barbara", 0.5): ((23.61, 24.46), (23.57, 24.62), (24.66, 25.32), (25.90, 25.71), (26.89, 26.91)),
        ("goldhill", 0.5): ((27.63, 28.42), (28.31, 28.89), (28.45, 28.68), (28.84, 29.04), (30.42, 30.25)),
        ("peppers", 0.5): ((29.06, 29.71), (29.71, 30.36), (29.63, 30.05), (30.31, 30.61), (30.93, 30.85)),
        ("lena", 0.5): ((30.24, 31.05), (30.51, 31.29), (31.29, 31.55), (31.58, 31.61), (32.03, 31.94)),
    }
    found = {}
    for number, count, paper, cases in (
        (1, 2, two_way, {"one": {0}, "both": {0, 1}}),
        (
            2,
            4,
            four_way,
            {"one": {0}, "a column pair": {0, 1}, "a row pair": {0, 2}, "three": {0, 1, 2}, "all": {0, 1, 2, 3}},
        ),
    ):
        rows = []
        for (name, bpp), theirs in paper.items():
            ours = found[count, name, bpp] = orb_cases(images[name], count, bpp, list(cases.values()))
            cells = [
                f"{b:.2f} {b - a:+.2f} ({d:.2f} {d - c:+.2f})" for (a, b), (c, d) in zip(ours, theirs, strict=False)
            ]
            rows.append(
                (name, str(bpp or "unquantised"), *cells, *[f"{ours[-1][1]:.2f} (exact)"] * (len(cases) - len(cells)))
            )
        table(f"Su and Wah, Table {number}: ORB's PSNR and gain, by descriptions received", ("", "bpp", *cases), rows)
    for name, goal in (("lena", 35.7), ("goldhill", 33.9)):
        target(f"{name}: unquantised, one description, dB", found[2, name, None][0][1], ">=", goal)
    for name in ("lena", "goldhill", "barbara", "peppers"):
        (plain, orb), (plain_both, orb_both) = found[2, name, 0.5]
        target(f"{name}: ORB's gain with one description at 0.5 bpp, dB", orb - plain, ">=", 0.4)
        target(f"{name}: ORB's loss with both, dB", plain_both - orb_both, "<=", 0.3)


def hwang(images):
    """Real packets, one for each description, with their headers inside the 0.25 bpp."""
    rows = []
    for name in ("barbara", "boat"):
        image, sides = images[name], []
        for levels in (3, 4, 5, 6):
            packets = stillwire.encode(image, 2, 4096, "codeblock", levels=levels)
            side, other, central = (
                psnr(image, stillwire.decode(s, restore=False)) for s in (packets[:1], packets[1:], packets)
            )
            plain = quality(image, coded(to_planes(image), 0.25, levels))
            equal, searched = (
                psnr(
                    image,
                    stillwire.decode(
                        stillwire.encode(image, 16, 512, "codeblock", levels=levels, allocation=how), restore=False
                    ),
                )
                for how in ("equal", "searched")
            )
            rows.append((name, levels, plain, central, side, other, equal, searched))
            sides.append((side + other) / 2)
            if levels >= 5:
                target(f"{name}, {levels} levels: central below plain JPEG 2000, dB", plain - central, "<=", 0.3)
        target(f"{name}: least rise in side quality for a level fewer, dB", -np.diff(sides).max(), ">", 0)
    header = ("", "levels", "JPEG 2000", "central", "side 1", "side 2", "16 packets, equal", "searched")
    table("Hwang, Liu and Ou, Tables 1 and 3: 0.25 bpp", header, rows)


def hemami_gray(images, plot):
    """Unquantised, as their Figure 4: coefficients dealt to 100 packets, of which 0 to 10 are lost."""
    image, losses, rng = images["lena"], (0, 1, 2, 4, 6, 8, 10), random.Random(0)
    rows = []
    for levels in (1, 2):
        layout = Layout(512, 512, "L", levels)
        bands = analyse(to_planes(image), levels)
        for grouping in SCHEME_OPTIONS["scatter"]["grouping"]:
            dealt = {(b.level, b.orientation): scatter.deal(b, grouping, 100)[None] for b in layout.bands}
            scores = {method: [] for method in ("warped", "bicubic", "zero")}
            for count in losses:
                draws = [rng.sample(range(100), count) for _ in range(8)]
                for method, line in scores.items():
                    trials = []
                    for lost in draws:
                        known = {key: ~np.isin(packets, lost) for key, packets in dealt.items()}
                        damaged = {key: values * known[key] for key, values in bands.items()}
                        if method != "zero":
                            conceal(damaged, known, scatter.LARGE_DETAIL, method == "warped")
                        trials.append(quality(image, synthesise(damaged, levels)))
                    line.append(float(np.mean(trials)))
            rows += [(levels, grouping, method, *line) for method, line in scores.items()]
    shown = [(*row[:3], "exact" if row[3] == 100 else row[3], *row[4:]) for row in rows]
    table("Hemami and Gray, Figure 4: lena", ("levels", "grouping", "concealment", *(f"{n}%" for n in losses)), shown)
    if plot:
        figure = new_figure(11, 4.2)
        panels = figure.subplots(1, 2, sharey=True)
        for at, (levels, grouping, method, *line) in enumerate(rows):
            style = {"linestyle": ("-", "--", ":")[at % 3], "color": f"C{at // 3 % 3}"}
            panels[levels - 1].plot(losses[1:], line[1:], label=f"{grouping}, {method}", **style)
            panels[levels - 1].set(title=f"{levels} level{'s' * (levels > 1)}", xlabel="Loss (%)", ylabel="PSNR (dB)")
        panels[1].legend(frameon=False, ncols=3, fontsize=8)
        save_figure(figure, plot)


def hybrid(image):
    """1 bpp in 512-byte packets; the TCP part arrives, the UDP part meets 20% loss in bursts of 2."""
    picture, link, shares, rows = load(image, Spec()), RandomLoss(Channel(0.2, 2)), (0, 0.25, 0.5, 0.75, 1), []

    def mean_quality(scheme, share, alpha=1.0, copies=1):
        spec = Spec(scheme, packet_size=512, bpp=1.0, single_shot=True, tcp_share=share, alpha=alpha, copies=copies)
        coding = code(picture, spec)
        packets = coding.packets(range(coding.shot)) * copies
        arrived = [next(iter(sort_packets(link.apply(packets, 0, trial, 30))), None) for trial in range(30)]
        return float(np.mean([psnr(image, render(received, coding.prefix).image) for received in arrived]))

    for scheme in list(SCHEME_OPTIONS)[1:]:
        line = [mean_quality(scheme, share) for share in shares]
        rows.append((scheme, *line, mean_quality(scheme, 0.5, 1.5), mean_quality(scheme, 0, copies=2)))
        target(f"{scheme}: least rise for a further quarter over TCP, dB", np.diff(line).min(), ">", 0)
    header = ("", "UDP", "25% TCP", "50%", "75%", "TCP", "50%, α = 1.5", "UDP twice")
    table("Thesis 6.5: goldhill at 1 bpp, 20% loss in bursts of 2, no repair", header, rows)


def on_the_wire(lena):
    choices = [
        ("layered", {}),
        ("polyphase", {}),
        ("polyphase", {"conceal": "interpolate"}),
        ("polyphase", {"descriptions": 4}),
        ("orb", {}),
        ("orb", {"descriptions": 4}),
        ("codeblock", {}),
        ("codeblock", {"conceal": "zero"}),
        ("scatter", {}),
    ]
    plain = best_time(lambda: lena.save(io.BytesIO(), "JPEG2000", irreversible=True, quality_layers=[16]))
    losses, rows = (0, 0.05, 0.2, 0.35), []
    for scheme, options in choices:
        encode = partial(stillwire.encode, lena, 32, 536, scheme, **options)
        line = [simulate(lena, encode(loss), RandomLoss(Channel(loss, 2)), 60, 0, False).mean for loss in losses]
        packets = encode()
        some = random.Random(0).sample(packets, len(packets) * 3 // 4)
        costs = best_time(encode) / plain, best_time(partial(stillwire.decode, some)) / plain
        rows.append((" ".join([scheme, *(f"{key}={value}" for key, value in options.items())]), *line, *costs))
    header = ("", *(f"{loss:.0%}" for loss in losses), "encode", "decode")
    table("lena in 32 packets of 536 bytes, bursts of 2; times as multiples of a plain encode", header, rows)
    target("greatest cost of an encode or a restored decode", max(max(row[-2:]) for row in rows), "<=", 10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    names = ("lena", "barbara", "goldhill", "peppers", "boat", "zelda")
    images = {name: Image.open(args.folder / f"{name}.png").convert("L") for name in names}
    yu_wah_loss_free(images["lena"])
    yu_wah_correlations(images["lena"])
    yu_wah_gains(images)
    su_wah(images)
    hwang(images)
    hemami_gray(images, args.plot)
    hybrid(images["goldhill"])
    on_the_wire(images["lena"])
    finish()


if __name__ == "__main__":
    main()
