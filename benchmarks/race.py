"""Time to the picture against TCP and QUIC, over the same emulated link. Needs root."""

import argparse
import asyncio
import logging
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import race_peers
from harness import background, daemon, finish, table, target
from network import SERVER, emulated_link

import stillwire
from stillwire.common.pictures import image_in
from stillwire.common.pictures.planes import psnr
from stillwire.common.pictures.plots import new_figure, save_figure
from stillwire.common.schemes.registry import code, render
from stillwire.common.spec import Spec
from stillwire.common.system.runtime import cancel, run
from stillwire.simulator import flat_picture

SIZE, BIT_RATE, CUT_OFF = 48 * 1024, 20e6, 60.0
LINKS = {(0.04, 0.0): (1, 1), (0.15, 0.05): (1.7, 2.5), (0.3, 0.2): (4, 6), (0.6, 0.35): (6, 12)}
HYBRID_SHARES = (0.25, 0.5, 0.75)
SPACING = 0.4  # seconds between starts: fetches overlap only while stalled, and barely load the link


@dataclass
class Run:
    seconds: float = CUT_OFF
    steps: list = field(default_factory=list)  # (seconds, a picture or the length of a prefix)


class Contest:
    def __init__(self, path):
        self.path = path
        picture = image_in.load(path, Spec())
        self.original, self.stream = picture.image, code(picture, Spec(size=SIZE, tcp_share=1.0)).prefix
        self.blank = psnr(self.original, flat_picture(self.original))
        self.prefix_quality = cache(self._prefix_quality)

    async def ours(self, **options):
        result, started = Run(), time.monotonic()
        with suppress(stillwire.StillwireError):
            fetched = await stillwire.fetch(
                f"{SERVER}/{self.path.name}",
                size=SIZE,
                restore=False,
                deadline=CUT_OFF,
                on_update=lambda picture: result.steps.append((time.monotonic() - started, picture)),
                **options,
            )
            result.seconds = time.monotonic() - started if fetched.complete else CUT_OFF
        return result

    async def peer(self, fetch):
        """Its final picture is decoded as ours is. Its previews are credited at once, at no cost."""
        result, started, arrived = Run(), time.monotonic(), asyncio.Event()

        def on_bytes(count):
            result.steps.append((time.monotonic() - started, count))
            if count >= len(self.stream):
                arrived.set()

        task = asyncio.create_task(fetch(len(self.stream), on_bytes))
        with suppress(TimeoutError):
            await asyncio.wait_for(arrived.wait(), CUT_OFF)
            await asyncio.to_thread(render, None, self.stream)
            result.seconds = time.monotonic() - started
        await cancel(task)
        return result

    def quality(self, shown):
        return self.prefix_quality(shown) if isinstance(shown, int) else psnr(self.original, shown)

    def _prefix_quality(self, length):
        try:
            return psnr(self.original, render(None, self.stream[:length]).image)
        except stillwire.NothingToShowError:
            return self.blank


async def staggered(fetch, count):
    tasks = []
    for _ in range(count):
        tasks.append(asyncio.create_task(fetch()))
        await asyncio.sleep(SPACING)
    return await asyncio.gather(*tasks)


def race_on(contest, rtt, loss, fetches, stream_file):
    entrants = {
        "Stillwire": contest.ours,
        **{f"hybrid {x:.0%}": partial(contest.ours, mode="hybrid", tcp_share=x) for x in HYBRID_SHARES},
        "TCP Cubic": partial(contest.peer, partial(race_peers.fetch_tcp, "cubic")),
        "TCP BBR": partial(contest.peer, partial(race_peers.fetch_tcp, "bbr")),
        "QUIC": partial(contest.peer, race_peers.fetch_quic),
    }
    results = {}
    with (
        emulated_link(BIT_RATE, rtt, loss) as link,
        # --behind-proxy, so that fetches which overlap share no congestion state.
        daemon(contest.path.parent, "--behind-proxy", listen=f"{SERVER}:7420", prefix=link.server.prefix),
        background([*link.server.prefix, sys.executable, race_peers.__file__, stream_file], "ready"),
    ):
        with link.server.entered():  # fill the cache without crossing the link
            for name in list(entrants)[: 1 + len(HYBRID_SHARES)]:
                run(entrants[name]())
        for name, fetch in entrants.items():
            link.counts()
            with link.client.entered():
                runs = run(staggered(fetch, fetches))
            time.sleep(rtt)
            counts = link.counts()
            spent = (counts["udp offered"] + counts["tcp offered"]) / fetches * (1 - loss) / SIZE
            curves = [[(0, contest.blank), *((t, contest.quality(shown)) for t, shown in r.steps)] for r in runs]
            firsts = [next((t for t, quality in curve if quality > contest.blank), CUT_OFF) for curve in curves]
            results[name] = np.percentile([r.seconds for r in runs], [50, 95]), np.median(firsts), spent, curves
    return results


def draw(results, path):
    figure = new_figure(11, 7)
    panels = figure.subplots(2, 2, sharey=True).flat
    colours = {"Stillwire": "#0a8f5f", "TCP Cubic": "#d1495b", "TCP BBR": "#edae49", "QUIC": "#3f6fd1"}
    for axes, ((rtt, loss), entrants) in zip(panels, results.items(), strict=False):
        times = np.geomspace(rtt * 0.8, min(CUT_OFF, 2 * max(e[0][1] for e in entrants.values())), 300)
        styles = iter(("--", "-.", ":"))
        for name, (_, _, _, curves) in entrants.items():
            shown = [np.array(c)[np.searchsorted([t for t, _ in c], times) - 1, 1] for c in curves]
            look = {"color": colours[name]} if name in colours else {"color": "#555", "linestyle": next(styles)}
            axes.semilogx(
                times, np.mean(shown, axis=0), label=name, linewidth=3 if name == "Stillwire" else 1.3, **look
            )
        ticks = [t for t in (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 60) if times[0] <= t <= times[-1]]
        axes.set_xticks(ticks, [f"{t:g}" for t in ticks])
        axes.set_xticks([], minor=True)
        axes.set(title=f"{1000 * rtt:.0f} ms, {loss:.0%} loss", xlabel="Seconds", ylabel="Mean PSNR (dB)")
    figure.axes[0].legend(frameon=False, loc="lower right")
    save_figure(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--fetches", type=int, default=60)
    parser.add_argument("--links", type=int, default=len(LINKS), help="run only the first so many")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    logging.disable()  # aioquic reports each connection that is cut off
    contest, results = Contest(args.picture), {}
    with tempfile.NamedTemporaryFile() as stream_file:
        Path(stream_file.name).write_bytes(contest.stream)
        for (rtt, loss), goals in list(LINKS.items())[: args.links]:
            cell = results[rtt, loss] = race_on(contest, rtt, loss, args.fetches, stream_file.name)
            label = f"{1000 * rtt:.0f} ms, {loss:.0%}"
            rows = [(name, *map(float, times), float(first), spent) for name, (times, first, spent, _) in cell.items()]
            table(label, ("", "median s", "95th percentile s", "first picture s", "bytes × (1 − loss) / size"), rows)
            times, first, spent, _ = cell["Stillwire"]
            for at, name in enumerate(("median", "95th percentile")):
                better = min(cell[tcp][0][at] for tcp in ("TCP Cubic", "TCP BBR"))
                target(f"{label}: times faster than the better TCP, {name}", better / times[at], ">=", goals[at])
            if loss <= 0.2:
                target(f"{label}: first picture, s", first, "<=", rtt + 0.1)
            target(f"{label}: bytes sent", spent, "<=", 1.5)
    if args.plot:
        draw(results, args.plot)
    finish()


if __name__ == "__main__":
    main()
