"""One timed fetch, through the public API alone. Run as a program, it lets another release's Python race."""

import json
import sys
import time
from contextlib import suppress

import numpy as np
from PIL import Image

import stillwire


async def timed_fetch(target, original, cut_off, **options):
    """Seconds to the decoded picture, and (seconds, PSNR) for each picture shown on the way."""
    seconds, shown, started = cut_off, [], time.monotonic()
    with suppress(stillwire.StillwireError):
        fetched = await stillwire.fetch(
            target, deadline=cut_off, on_update=lambda picture: shown.append((time.monotonic(), picture)), **options
        )
        seconds = fetched.stats.complete_s or cut_off
    reference = np.asarray(original, np.float32)
    errors = [(when, np.square(np.asarray(picture) - reference).mean()) for when, picture in shown]
    return seconds, [(when - started, float(10 * np.log10(255**2 / error))) for when, error in errors]


async def _main(target, path, fetches, options):
    original = Image.open(path).convert("RGB")
    print(json.dumps([await timed_fetch(target, original, **options) for _ in range(fetches)]))


if __name__ == "__main__":
    import uvloop

    uvloop.run(_main(sys.argv[1], sys.argv[2], int(sys.argv[3]), json.loads(sys.argv[4])))
