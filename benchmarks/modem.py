"""Pictures through real Dire Wolf modems, and the time that they keep a transmitter on. Needs root and direwolf.

One modem transmits 1200 bit/s AFSK. Its audio goes, with white noise at each level, to another and a listener.
"""

import argparse
import itertools
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from harness import STILLWIRE, background, finish, table, target
from network import namespaces
from PIL import Image

from stillwire import NothingToShowError
from stillwire.common.framing.packet_file import PacketReader
from stillwire.common.pictures.planes import psnr
from stillwire.common.schemes.registry import render
from stillwire.common.wire.packet import by_picture
from stillwire.simulation.simulator import flat_picture

SAMPLE_RATE, VOICE_BAND = 44_100, 3000
SIGNAL_RMS, STEP_SECONDS = 2000, 0.5
MOMENTS = (10, 20, 40, 60)
DUTY_CYCLE, DUTY_SECONDS, KILLED_AFTER = 0.1, 450, 20
PARTS, PORTS = ("noise", "duty"), itertools.count()


def modem(stack, home, name, device, rate=1200):
    """Dire Wolf listens on every address, so it gets a network namespace with only loopback."""
    port = 8001 + next(PORTS)
    settings = f"ADEVICE {device}\nARATE {SAMPLE_RATE}\nMYCALL N0CALL\nMODEM {rate}\nAGWPORT 0\nKISSPORT {port}\n"
    (home / f"{name}.conf").write_text(settings)
    command = ["sh", "-c", f"exec stdbuf -oL direwolf -t 0 -q hd -c {home}/{name}.conf >&2"]
    options = {"stdin": subprocess.PIPE, "env": os.environ | {"HOME": str(home)}}
    return stack.enter_context(background(command, "Ready to accept KISS", **options)), f"kiss:127.0.0.1:{port}"


def transmitting_modem(stack, home, rate=1200):
    """Its audio is written to air.raw, and only while its transmitter is keyed."""
    (home / ".asoundrc").write_text(f'pcm.air {{ type file slave.pcm null file "{home}/air.raw" format raw }}\n')
    (home / "air.raw").touch()
    return modem(stack, home, "transmitter", "stdin air", rate)[1]


def carry(audio, sending, receivers, home):
    """Returns, for each noise level, (seconds of audio, bytes of the recording) pairs."""
    rng, samples, log, quiet_since = np.random.default_rng(0), 0, {level: [] for level in receivers}, time.monotonic()
    peak = 0.0
    while sending.poll() is None or time.monotonic() - quiet_since < 3:
        if not len(signal := np.frombuffer(audio.read(2 * round(STEP_SECONDS * SAMPLE_RATE)), "<i2").astype(float)):
            time.sleep(0.05)
            continue
        samples, quiet_since, peak = samples + len(signal), time.monotonic(), max(peak, np.abs(signal).max())
        for level, process in receivers.items():
            noise = SIGNAL_RMS * 10 ** (-level / 20) * np.sqrt(SAMPLE_RATE / 2 / VOICE_BAND)
            heard = signal * SIGNAL_RMS * np.sqrt(2) / peak + rng.normal(0, noise, len(signal))
            process.stdin.write(heard.clip(-32768, 32767).astype("<i2").tobytes())
            process.stdin.flush()
        time.sleep(0.1)
        for level in receivers:
            log[level].append((samples / SAMPLE_RATE, (home / f"{level}.swp").stat().st_size))
    return log


def quality(original, recording):
    for received in by_picture(PacketReader(None).feed(recording)):
        with suppress(NothingToShowError):
            return psnr(original, render(received, restore_by=float("inf")).image)
    return psnr(original, flat_picture(original))


def through_noise(picture, levels, home):
    original = Image.open(picture).convert("RGB").reduce(2)
    original.save(home / "picture.png")
    with ExitStack() as stack:
        transmitter = transmitting_modem(stack, home)
        receivers = {}
        for level in levels:
            receivers[level], link = modem(stack, home, level, "stdin null")
            listen = [*STILLWIRE, "listen", link, "-o", home / str(level), "--record", home / f"{level}.swp"]
            stack.enter_context(background(listen, "listening", stdout=subprocess.DEVNULL))
        send = [*STILLWIRE, "send", home / "picture.png", "--to", transmitter, "--rate", 1200, "--callsign", "N0CALL"]
        sending = stack.enter_context(background([*send, "--packets", 36, "--loss", "20%"], stdout=subprocess.DEVNULL))
        log, rows = carry(stack.enter_context(open(home / "air.raw", "rb")), sending, receivers, home), []
        for level in levels:
            recording = (home / f"{level}.swp").read_bytes()
            sizes = [max(size for seconds, size in log[level] if seconds <= moment) for moment in MOMENTS]
            saved = Image.open(path) if (path := home / f"{level}/picture.png").exists() else flat_picture(original)
            scores = [quality(original, recording[:size]) for size in sizes]
            rows.append((level, *scores, psnr(original, saved)))
    moments = [*(f"{moment} s" for moment in MOMENTS), f"{log[levels[0]][-1][0]:.0f} s, the end"]
    table("PSNR in dB against air time", ("SNR in 3 kHz, dB", *moments), rows)
    for level, *_, final in rows:
        target(f"dB above a flat picture at {level} dB", final - psnr(original, flat_picture(original)), ">=", 3)


def keyed_share(picture, home, rate, killed):
    """Transmissions, and the share on the air from the start of the first to the start of the last."""
    home.mkdir()
    starts, audio, grew_at = [], 0.0, -np.inf
    with ExitStack() as stack:
        send = [*STILLWIRE, "send", picture, "--to", transmitting_modem(stack, home, rate), "--rate", rate]
        send += ["--callsign", "N0CALL", "--packets", 200, "--duty-cycle", f"{DUTY_CYCLE:.0%}"]
        end, settings = time.monotonic() + DUTY_SECONDS, os.environ | {"XDG_STATE_HOME": str(home)}
        while time.monotonic() < end:
            with background(send, stdout=subprocess.DEVNULL, env=settings) as sending:
                stop = min(end, time.monotonic() + KILLED_AFTER) if killed else end
                while (now := time.monotonic()) < stop:
                    if (seconds := (home / "air.raw").stat().st_size / 2 / SAMPLE_RATE) > audio:
                        if now - grew_at > 4:
                            starts.append((now, audio))
                        audio, grew_at = seconds, now
                    time.sleep(0.05)
                sending.kill()
    return len(starts), 100 * starts[-1][1] / (starts[-1][0] - starts[0][0])


def duty(picture, home):
    cases = list(itertools.product((9600, 1200), (False, True)))
    with ThreadPoolExecutor(len(cases)) as pool:
        runs = [pool.submit(keyed_share, picture, home / str(at), *case) for at, case in enumerate(cases)]
    rows = [(*case, *run.result()) for case, run in zip(cases, runs, strict=True)]
    table("Time on the air", ("bit/s", f"killed every {KILLED_AFTER} s", "transmissions", "per cent"), rows)
    target("the most on the air, in per cent", max(row[-1] for row in rows), "<=", 100 * DUTY_CYCLE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="about 768×512; it is halved")
    parser.add_argument("--snr", type=float, nargs="+", default=[15, 8.5, 7.5], help="in dB")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as home, namespaces("modems") as (host,), host.entered():
        if "noise" in args.parts:
            through_noise(args.picture, args.snr, Path(home))
        if "duty" in args.parts:
            duty(args.picture, Path(home))
    finish()


if __name__ == "__main__":
    main()
