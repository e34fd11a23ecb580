"""What is paid while nothing happens, and on a path that drops large datagrams. Needs root."""

import argparse
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import STILLWIRE, background, daemon, finish, pictures, table, target
from network import SERVER, emulated_link

from stillwire.common.wire.key_file import create_key_file

BIT_RATE, RTT, SETTLING_SECONDS, LIMIT, IP_HEADERS = 64_000, 0.6, 240, 548, 28
CUTS = {"idle": (), "other end silent": ("up", "down"), "answers lost": ("down",)}


def spent(link):
    counts = link.counts()
    return counts["up"] + counts["udp offered"] + counts["tcp offered"]


@contextmanager
def station(label, **shape):
    """A link to a sender with an inbox, its folder, and the start and the end of a command at the near end."""
    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name in ("served", "camera", "got"):
            (work / name).mkdir()
        create_key_file(work / "key")
        link, key = (
            stack.enter_context(emulated_link(BIT_RATE, RTT, label=label, **shape)),
            ("--key-file", work / "key"),
        )
        flags = "--inbox", work / "inbox", *key
        stack.enter_context(daemon(work / "served", *flags, listen=f"{SERVER}:7420", prefix=link.server.prefix))
        own_folders = f"XDG_CACHE_HOME={work}/cache", f"XDG_STATE_HOME={work}/state"
        yield link, work, [*link.client.prefix, "env", *own_folders, *STILLWIRE], ["--size", "3000", "-q", *key]


def waiting(label, command, cuts, photos, seconds):
    """kB in the first minutes, kB an hour after them, and the seconds until a picture crosses the mended link."""
    with station(label) as (link, work, start, end):
        if command == "put --watch":
            source, arrived, words = "camera", "inbox", ["put", work / "camera", "--watch", "--to", SERVER]
        else:
            source, arrived, words = "served", "got", ["get", f"{SERVER}/", "--follow", "-o", work / "got"]

        def seconds_until(count):
            started = time.monotonic()
            while len(list((work / arrived).rglob("*.png"))) < count and time.monotonic() - started < 600:
                time.sleep(0.1)
            return time.monotonic() - started

        shutil.copy(photos[0], work / source)
        with background([*start, *words, *end], stdout=subprocess.DEVNULL):
            seconds_until(1)
            time.sleep(10)
            link.set_outage(True, cuts)
            spent(link)
            if cuts:
                shutil.copy(photos[1], work / source)
            time.sleep(SETTLING_SECONDS)
            first = spent(link)
            time.sleep(seconds)
            later = spent(link)
            link.set_outage(False)
            if not cuts:
                shutil.copy(photos[1], work / source)
            return first / 1000, later * 3.6 / seconds, seconds_until(2)


def past_a_limit(label, photos, *flags):
    with station(label, mtu=LIMIT + IP_HEADERS) as (link, _, start, end):
        command = [*start, "put", *photos, "--to", SERVER, *end, *flags]
        subprocess.run(command, check=True, capture_output=True)
        return spent(link) / 1000


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="12 or more PNG photographs")
    parser.add_argument("--seconds", type=float, default=900, help="over which the hourly cost is counted")
    args = parser.parse_args()
    photos = pictures(args.folder)[:12]
    cases = [(command, state) for command in ("get --follow", "put --watch") for state in CUTS]
    found, given = past_a_limit("found", photos), past_a_limit("given", photos, "--packet-size", str(LIMIT))
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = [pool.submit(waiting, n, c, CUTS[state], photos, args.seconds) for n, (c, state) in enumerate(cases)]
        rows = [(*case, *run.result()) for case, run in zip(cases, runs, strict=True)]
    header = "", "", f"kB in the first {SETTLING_SECONDS} s", "kB an hour after", "seconds to the next picture"
    table("Both ways, with IP headers and a key", header, rows)
    for command, state, _, hourly, seconds in rows:
        target(f"{command}, {state}: kB an hour", hourly, "<=", 20 if CUTS[state] else 40)
        target(f"{command}, {state}: seconds to the next picture", seconds, "<=", 120)
    target(
        f"a limit of {LIMIT} bytes: {found:.0f} kB when found, over {given:.0f} when given", found / given, "<=", 1.3
    )
    finish()


if __name__ == "__main__":
    main()
