"""What the benchmarks share: tables, targets, folders of pictures, and daemons."""

import operator
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

STILLWIRE = [sys.executable, "-m", "stillwire"]
_COMPARISONS = {">=": operator.ge, "<=": operator.le, "==": operator.eq, ">": operator.gt, "<": operator.lt}
_missed = []
_cache = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = os.environ["XDG_STATE_HOME"] = (
    _cache.name
)  # so that no run starts from what another stored


def table(title, header, rows):
    """In Markdown, as the docs hold it."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)


def target(label, value, comparison, goal):
    met = _COMPARISONS[comparison](value, goal)
    if not met:
        _missed.append(label)
    print(f"{'met   ' if met else 'MISSED'} {label}: {value:.4g} (target {comparison} {goal:.4g})", flush=True)


def finish():
    sys.exit(f"{len(_missed)} targets missed" if _missed else 0)


def pictures(folder):
    if not (found := sorted(Path(folder).glob("*.png"))):
        sys.exit(f"there are no PNG files in {folder}")
    return found


def best_time(action, repeats=5):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


@contextmanager
def background(command, ready=None, **options):
    """A process that is ended on leaving. `ready` is a pattern to wait for on its standard error."""
    with tempfile.TemporaryFile("a+") as log:
        process = subprocess.Popen([str(part) for part in command], stderr=log, **options)
        try:
            give_up = time.monotonic() + 30
            while ready:
                log.seek(0)
                if match := re.search(ready, text := log.read()):
                    process.match = match
                    break
                if process.poll() is not None or time.monotonic() > give_up:
                    raise RuntimeError(f"{command} did not start: {text}")
                time.sleep(0.02)
            yield process
        finally:
            process.kill()
            process.wait()


@contextmanager
def daemon(folder, *flags, listen="127.0.0.1:0", prefix=(), python=sys.executable):
    command = [*prefix, python, *STILLWIRE[1:], "serve", folder, "--listen", listen, *flags]
    with background(command, r"serving .* on \S+:(\d+) ") as process:
        process.port = int(process.match[1])
        yield process


def process_figure(pid, name):
    """A figure in kB from /proc, such as VmRSS or VmHWM, in bytes."""
    return 1024 * int(re.search(rf"{name}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def cpu_seconds(pid):
    """Of all its threads."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
