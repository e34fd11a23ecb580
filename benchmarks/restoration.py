"""What restoration gains, on pictures that the network never saw."""

import argparse
from pathlib import Path

import numpy as np
from harness import finish, pictures, table, target

import stillwire
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.spec import SCHEME_OPTIONS, Spec

RATES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)


def gain(path, **options):
    image = image_in.load(path, Spec(max_side=1600)).image
    packets = stillwire.encode(image, loss=0, **options)
    return psnr(image, stillwire.decode(packets)) - psnr(image, stillwire.decode(packets, restore=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of PNG files; the mean is taken over these")
    parser.add_argument("others", type=Path, nargs="*", help="more folders, with screenshots and diagrams")
    args = parser.parse_args()
    gains = {
        folder: np.array([[gain(path, bpp=rate) for rate in RATES] for path in pictures(folder)])
        for folder in (args.photographs, *args.others)
    }
    rows = [(f"{folder.name} ({len(each)})", *each.mean(axis=0), each.min()) for folder, each in gains.items()]
    table("Mean gain in dB", ("", *(f"{rate:g} bpp" for rate in RATES), "worst"), rows)
    schemes = list(SCHEME_OPTIONS)[1:]
    means = [np.mean([gain(path, bpp=0.5, scheme=scheme) for path in pictures(args.photographs)]) for scheme in schemes]
    table("The papers' schemes at 0.5 bpp", schemes, [means])
    target("mean gain at 0.5 and 1 bpp, dB", gains[args.photographs][:, 2:4].mean(), ">=", 0.4)
    target("worst gain of any picture at any rate, dB", min(each.min() for each in gains.values()), ">=", -0.05)
    finish()


if __name__ == "__main__":
    main()
