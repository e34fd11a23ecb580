import argparse
import asyncio
import logging
import os
import pickle
import resource
import sys
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from stillwire.commands.terminal import COMPLETE, typed
from stillwire.common import units
from stillwire.common.errors import StillwireError, UsageError, printable
from stillwire.common.links.address import DEFAULT_PORT, Endpoint, bind_pair, parse_endpoint
from stillwire.common.system import runtime
from stillwire.common.wire.keys import read_key
from stillwire.sender.daemon import Daemon
from stillwire.sender.library import Library
from stillwire.sender.metrics import serve_metrics
from stillwire.sender.settings import Settings, switch

log = logging.getLogger("stillwire.sender")

_LEVELS = ("debug", "info", "warning", "error")
_METRICS_PORT, _MAX_WORKERS, _RESTART_PAUSE = 9420, 64, 1.0


@dataclass(frozen=True)
class _Plan:
    """All that a worker process needs. It travels by pipe, so that no secret shows in `ps`."""

    folder: str
    endpoint: Endpoint
    settings: Settings
    key: bytes | None
    secret: bytes
    metrics: Endpoint | None
    log_level: str
    workers: int


def _level(text: str) -> str:
    if text.lower() not in _LEVELS:
        raise UsageError(f"'{text}' is not one of {', '.join(_LEVELS)}")
    return text.lower()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each flag can also be set in the environment: --cache-size as STILLWIRE_CACHE_SIZE."

    def add(name: str, default: Any, read: Any, text: str, metavar: str | None = None) -> None:
        variable = f"STILLWIRE_{name.upper()}"
        flag = f"--{name.replace('_', '-')}"
        shown = text if default in (None, False) else f"{text} (default {default})"
        try:
            value = read(os.environ[variable]) if os.environ.get(variable) else default
        except UsageError as error:
            raise UsageError(f"{variable}: {error}") from None
        if read is switch:
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=value, help=shown)
        else:
            parser.add_argument(flag, type=typed(read), default=value, metavar=metavar or "X", help=shown)

    parser.add_argument("folder", nargs="?", default=os.environ.get("STILLWIRE_DIR"), metavar="DIR")
    add(
        "listen",
        Endpoint("127.0.0.1", DEFAULT_PORT),
        lambda text: parse_endpoint(text, listening=True),
        "for UDP and TCP",
        "HOST:PORT",
    )
    add("key_file", None, str, "a key from 'stillwire keygen'; clients then need it too", "F")
    add(
        "secret_file",
        None,
        str,
        "a key that signs address tokens, shared by replicas that have no --key-file",
        "F",
    )
    add("workers", 1, units.whole, "processes that share the port", "N")
    add(
        "metrics",
        None,
        lambda text: parse_endpoint(text, _METRICS_PORT),
        "serve /metrics and /health here",
        "HOST:PORT",
    )
    add("log_level", "info", _level, ", ".join(_LEVELS), "LEVEL")
    for setting in fields(Settings):
        add(setting.name, setting.default, setting.metadata["read"], setting.metadata["help"])


def run(args: argparse.Namespace) -> int:
    if not args.folder:
        raise UsageError("name the folder to serve (see 'stillwire serve --help')")
    if not 1 <= args.workers <= _MAX_WORKERS:
        raise UsageError(f"--workers must be 1 to {_MAX_WORKERS}")
    settings = Settings.from_keywords(**{setting.name: getattr(args, setting.name) for setting in fields(Settings)})
    key = read_key(args.key_file)
    secret = read_key(args.secret_file) or key or os.urandom(32)
    endpoint = args.listen
    if args.workers > 1:  # a shared port would silently be shared with another daemon too
        udp, tcp = bind_pair(endpoint)
        with udp, tcp:
            endpoint = Endpoint(*udp.getsockname()[:2])
    runtime.run(
        _serve(
            _Plan(args.folder, endpoint, settings, key, secret, args.metrics, args.log_level, args.workers),
            True,
        )
    )
    return COMPLETE


async def _serve(plan: _Plan, leading: bool) -> None:
    stop = runtime.stop_event()
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s [%(process)d] %(message)s")
    log.setLevel(plan.log_level.upper())
    with suppress(ValueError, OSError):  # the usual 1024 descriptors are too few for the connection limit
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    if not leading:
        asyncio.get_running_loop().add_reader(0, _parent_ended, stop)
    daemon = Daemon(Library(plan.folder), plan.settings, plan.key, plan.secret, {})
    await daemon.start(plan.endpoint, shared=plan.workers > 1)
    metrics, others = None, []
    try:
        metrics = await serve_metrics(daemon, plan.metrics) if plan.metrics else None
        if leading:
            others = [asyncio.create_task(_supervise(plan, number, stop)) for number in range(1, plan.workers)]
        keyed = "with a key" if plan.key else "to anyone who can reach it"
        log.info("serving %s on %s (UDP and TCP), %s", printable(plan.folder), daemon.endpoint, keyed)
        await stop.wait()
        log.info("draining %d transfers; a second signal stops at once", daemon.core.admission.transfers.overall)

        async def drain() -> None:
            await asyncio.gather(daemon.drain(), *others)

        await runtime.until(runtime.stop_event(), drain())
    finally:
        await runtime.cancel(*others)
        if metrics:
            metrics.close()
        await daemon.close()


def _parent_ended(stop: asyncio.Event) -> None:
    asyncio.get_running_loop().remove_reader(0)
    stop.set()


async def _supervise(plan: _Plan, number: int, stop: asyncio.Event) -> None:
    """Keeps one further worker running. Closing its standard input makes it drain and end."""
    if plan.metrics:
        plan = replace(plan, metrics=Endpoint(plan.metrics.host, plan.metrics.port + number))
    boot = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import work; work()"
    while not stop.is_set():
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-c", boot, stdin=asyncio.subprocess.PIPE, start_new_session=True
        )
        assert child.stdin
        child.stdin.write(pickle.dumps(plan))
        ended, stopped = asyncio.create_task(child.wait()), asyncio.create_task(stop.wait())
        try:
            await asyncio.wait([ended, stopped], return_when=asyncio.FIRST_COMPLETED)
            child.stdin.close()
            await ended
        finally:
            await runtime.cancel(ended, stopped)
            if child.returncode is None:
                child.kill()
        if not stop.is_set():
            log.error("worker %d ended with status %s; starting another", number, child.returncode)
            await asyncio.sleep(_RESTART_PAUSE)


def work() -> None:
    try:
        runtime.run(_serve(pickle.load(sys.stdin.buffer), False))
    except StillwireError as error:
        sys.exit(f"stillwire: {error}")
