"""Send every file under a folder losslessly, and compare with what ImageMagick (or avifdec) reads."""

import argparse
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from harness import daemon, finish, table, target

import stillwire
from stillwire.common.system.runtime import run

# Two decoders of a lossy format may round differently.
_LOSSY = {".jpg", ".webp", ".avif", ".heif"}
_DECODER_TOLERANCE = 1.0


def as_seen(path, scratch):
    """Upright 16-bit RGBA, with no gamma or profile applied; the ICC profile; and the size."""
    if path.suffix == ".avif":  # ImageMagick 6 misreads its colours and alpha
        subprocess.run(["avifdec", path, path := Path(scratch, "avif.png")], check=True, stdout=subprocess.DEVNULL)
    base = ["convert", "-quiet", f"{path}[0]", "-auto-orient", *["-colorspace", "sRGB"] * (path.suffix == ".heif")]
    options = ["-set", "colorspace", "sRGB", "-alpha", "set", "-depth", "16", "-endian", "LSB"]
    pixels = np.frombuffer(subprocess.check_output([*base, *options, "rgba:-"]), "<u2").reshape(-1, 4).astype(float)
    profile = subprocess.run([*base, "icc:-"], capture_output=True).stdout
    size = subprocess.check_output([*base, "-format", "%w %h", "info:"])
    return np.where(pixels[:, 3:] > 0, pixels, 0), profile, size


def verdict(path, result, saved):
    if not result.lossless:
        return "; ".join(result.notes) or "WRONG: not lossless, and no note says why"
    result.save(saved)
    (ours, our_profile, our_size), (theirs, profile, size) = (as_seen(each, saved.parent) for each in (saved, path))
    if (our_size, our_profile) != (size, profile):
        return "WRONG: another size or profile"
    error = np.abs(ours - theirs).mean() / 257
    if error == 0:
        return "identical"
    lossy = path.suffix in _LOSSY or "lossy" in path.name
    return (
        "identical but for decoder rounding" if lossy and error < _DECODER_TOLERANCE else f"WRONG by {error:.2f} levels"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, verdicts = parser.parse_args().folder, Counter()
    with daemon(folder) as sender, tempfile.TemporaryDirectory() as temporary:
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            result = run(stillwire.fetch(f"127.0.0.1:{sender.port}/{path.relative_to(folder)}", lossless=True))
            found = verdict(path, result, Path(temporary, "out.tif" if result.image.mode == "CMYK" else "out.png"))
            verdicts[found] += 1
            if found.startswith("WRONG"):
                print(path, found)
    table("Files by outcome", ("outcome", "files"), verdicts.most_common())
    target("files wrong", sum(count for found, count in verdicts.items() if found.startswith("WRONG")), "==", 0)
    finish()


if __name__ == "__main__":
    main()
