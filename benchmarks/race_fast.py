"""The race on fast links with long round trips and loss."""

import asyncio
import json
import logging
import multiprocessing
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import race_client
import race_peers
from harness import best_time, daemon, table, target
from network import SERVER, emulated_link
from race_contest import Contest, Run

from stillwire.common.pictures.plots import new_figure, save_figure
from stillwire.common.system.runtime import run

SIZE, BIT_RATE, CUT_OFF = 48 * 1024, 20e6, 60.0
LINKS = {(0.04, 0.0): (1, 1), (0.15, 0.05): (1.7, 2.5), (0.3, 0.2): (4, 6), (0.6, 0.35): (6, 12)}
HYBRIDS = {f"hybrid {share:.0%}": share for share in (0.25, 0.5, 0.75)}
PEERS = {
    "TCP Cubic": partial(race_peers.fetch_tcp, "cubic"),
    "TCP BBR": partial(race_peers.fetch_tcp, "bbr"),
    "QUIC": race_peers.fetch_quic,
}
SHORT_RTT, SETTLING_SECONDS = 0.1, 4  # for the other entrants to have started up
SPACING = 0.4  # seconds between starts: fetches overlap only while stalled, and barely load the link
FIRST, RETURN, PREVIOUS = "first contact", "return visit", "Stillwire 1.0"


class Score(NamedTuple):
    median: float
    slow: float  # the 95th percentile
    first_picture: float
    first_quality: float  # the mean PSNR on show just before a second round trip can add to it
    spent: float  # bytes × (1 − loss) / size
    runs: list


async def staggered(fetch, count):
    tasks = []
    for _ in range(count):
        tasks.append(asyncio.create_task(fetch()))
        await asyncio.sleep(SPACING)
    return await asyncio.gather(*tasks)


def in_turn(fetch, count):
    return [run(fetch()) for _ in range(count)]


def of_kcptun(contest, link, count):
    def fetch():
        with race_peers.kcptun(link):
            return run(contest.peer(race_peers.fetch_kcptun))

    return [fetch() for _ in range(count)]


def of_previous(contest, link, python, count):
    with daemon(contest.path.parent, listen=f"{SERVER}:7421", prefix=link.server.prefix, python=python):
        command = [python, race_client.__file__, f"{SERVER}:7421/{contest.path.name}", contest.path]
        options = json.dumps({"size": SIZE, "restore": False, "cut_off": CUT_OFF})
        subprocess.run([*link.server.prefix, *command, "1", options], check=True, capture_output=True)
        return [Run(*each) for each in json.loads(subprocess.check_output([*command, str(count), options]))]


def race_on(picture, rtt, loss, fetches, previous, name):
    """One entrant, on a link of its own."""
    logging.disable()  # aioquic reports each connection that is cut off
    contest = Contest(picture, SIZE, CUT_OFF)
    ours = partial(contest.ours, restore=False)
    hybrids = {each: partial(ours, mode="hybrid", tcp_share=share, fresh=True) for each, share in HYBRIDS.items()}
    overlapping = hybrids | {each: partial(contest.peer, fetch) for each, fetch in PEERS.items()}
    with (
        tempfile.NamedTemporaryFile() as stream_file,
        emulated_link(BIT_RATE, rtt, loss) as link,
        daemon(contest.path.parent, listen=f"{SERVER}:7420", prefix=link.server.prefix),
    ):
        Path(stream_file.name).write_bytes(contest.stream)
        entrants = {
            FIRST: partial(in_turn, partial(ours, fresh=True)),
            RETURN: partial(in_turn, ours),
            PREVIOUS: partial(of_previous, contest, link, previous),
            "kcptun": partial(of_kcptun, contest, link),
            **{each: lambda count, fetch=fetch: run(staggered(fetch, count)) for each, fetch in overlapping.items()},
        }
        with race_peers.server(link, stream_file.name):
            with link.server.entered():  # fill the cache without crossing the link
                run(hybrids.get(name, ours)())
            time.sleep(SETTLING_SECONDS)
            with link.client.entered():
                if name == RETURN:
                    run(ours(fresh=True))
                link.reset(0)
                runs = entrants[name](fetches)
            time.sleep(rtt)
            counts = link.counts()
    spent = (counts["udp offered"] + counts["tcp offered"]) / fetches * (1 - loss) / SIZE
    firsts = [next((t for t, _ in r.steps if contest.quality_at(r, t) > contest.blank), CUT_OFF) for r in runs]
    early = np.mean([contest.quality_at(r, 2 * rtt) for r in runs])
    times = np.percentile([r.seconds for r in runs], [50, 95])
    return Score(*map(float, (*times, np.median(firsts), early, spent)), runs)


def race_all(picture, rtt, loss, fetches, previous):
    """On a short round trip, those that fetch back to back keep a processor busy, and so run alone."""
    busy, light = [FIRST, RETURN, *[PREVIOUS] * bool(previous), "kcptun"], [*HYBRIDS, *PEERS]
    results = {}
    for group in [*([each] for each in busy), light] if rtt < SHORT_RTT else [busy, light]:
        with ProcessPoolExecutor(len(group), multiprocessing.get_context("spawn")) as pool:
            results |= zip(group, pool.map(partial(race_on, picture, rtt, loss, fetches, previous), group), strict=True)
    return results


def draw(contest, results, path):
    figure = new_figure(11, 7)
    panels = figure.subplots(2, 2, sharey=True).flat
    colours = {RETURN: "#0a8f5f", FIRST: "#6fcf97", "kcptun": "#555"}
    colours |= {"TCP Cubic": "#d1495b", "TCP BBR": "#edae49", "QUIC": "#3f6fd1"}
    for axes, ((rtt, loss), cell) in zip(panels, results.items(), strict=False):
        times = np.geomspace(rtt * 0.8, min(CUT_OFF, 2 * max(score.slow for score in cell.values())), 300)
        for name, colour in colours.items():
            shown = [np.mean([contest.quality_at(each, moment) for each in cell[name].runs]) for moment in times]
            axes.semilogx(times, shown, label=name, color=colour, linewidth=3 if name in (FIRST, RETURN) else 1.3)
        ticks = [t for t in (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 60) if times[0] <= t <= times[-1]]
        axes.set_xticks(ticks, [f"{t:g}" for t in ticks])
        axes.set_xticks([], minor=True)
        axes.set(title=f"{1000 * rtt:.0f} ms, {loss:.0%} loss", xlabel="Seconds", ylabel="Mean PSNR (dB)")
    figure.axes[0].legend(frameon=False, loc="lower right")
    save_figure(figure, path)


def check(label, cell, rtt, loss):
    first, back = cell[FIRST], cell[RETURN]
    for field, goal in zip(("median", "slow"), LINKS[rtt, loss], strict=True):
        name = "median" if field == "median" else "95th percentile"
        seconds = {entrant: getattr(score, field) for entrant, score in cell.items()}
        better = min(seconds["TCP Cubic"], seconds["TCP BBR"])
        target(f"{label}: first contact, times faster than the better TCP, {name}", better / seconds[FIRST], ">=", goal)
        target(f"{label}: return visit against kcptun and a decode, {name}", seconds[RETURN], "<=", seconds["kcptun"])
        if PREVIOUS in cell:
            target(f"{label}: first contact against 1.0, {name}", seconds[FIRST], "<=", seconds[PREVIOUS])
    if PREVIOUS in cell:
        gain = first.first_quality - cell[PREVIOUS].first_quality
        target(f"{label}: dB above 1.0 from the first round trip", gain, ">=", 3)
    if loss <= 0.2:
        target(f"{label}: first picture, s", first.first_picture, "<=", rtt + 0.1)
    target(f"{label}: first contact, bytes", first.spent, "<=", 1.5)
    target(f"{label}: return visit, bytes", back.spent, "<=", 1.35)


def race(picture, fetches, chosen, previous, plot):
    contest, results = Contest(picture, SIZE, CUT_OFF), {}
    print(f"One decode takes {best_time(partial(contest.decode, len(contest.stream))):.3f} s.")
    for rtt, loss in (link for number, link in enumerate(LINKS) if number in chosen):
        cell = results[rtt, loss] = race_all(picture, rtt, loss, fetches, previous)
        label = f"{1000 * rtt:.0f} ms, {loss:.0%}"
        columns = ("median s", "95th percentile s", "first picture s", "dB after two round trips", "bytes")
        table(label, ("", *columns), [(name, *(f"{v:.3f}" for v in score[:-1])) for name, score in cell.items()])
        check(label, cell, rtt, loss)
    if plot:
        draw(contest, results, plot)
