"""Draws the docs' comparison: the middle of one photograph, and what psnr, looks and AVIF make of it."""

import argparse
from pathlib import Path

from looks import shown, stream_of
from perceptual import coded_by
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT, CAPTION, GAP = 480, 300, 26, 6


def panels(image, size):
    yield "original", image
    avif_bytes, avif = min(
        (coded_by("AVIF", image, quality) for quality in range(0, 60, 2)), key=lambda coded: abs(coded[0] - size)
    )
    yield f"AVIF, {avif_bytes} bytes", avif
    for tune in ("psnr", "looks"):
        stream = stream_of(image, avif_bytes, tune)
        yield f"--tune {tune}, {len(stream)} bytes", shown(stream)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photograph", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--size", type=int, default=8000, help="bytes for the whole photograph")
    args = parser.parse_args()
    image = Image.open(args.photograph).convert("RGB")
    left, top = (image.width - WIDTH) // 2, (image.height - HEIGHT) // 4
    figure = Image.new("RGB", (2 * WIDTH + GAP, 2 * (HEIGHT + CAPTION)), "white")
    for at, (caption, picture) in enumerate(panels(image, args.size)):
        x, y = at % 2 * (WIDTH + GAP), at // 2 * (HEIGHT + CAPTION)
        ImageDraw.Draw(figure).text((x + 2, y + 4), caption, "black", ImageFont.load_default(16))
        figure.paste(picture.crop((left, top, left + WIDTH, top + HEIGHT)), (x, y + CAPTION))
    figure.save(args.output, optimize=True)


if __name__ == "__main__":
    main()
