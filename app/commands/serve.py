import argparse
import asyncio
import logging
import os
import sys
from contextlib import AsyncExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from stillwire.commands.progress import open_page
from stillwire.commands.terminal import COMPLETE, typed
from stillwire.common import units
from stillwire.common.errors import StillwireError, UsageError, printable
from stillwire.common.links.address import DEFAULT_PORT, Address, Endpoint, bind_pair, parse_address, parse_endpoint
from stillwire.common.system import runtime
from stillwire.common.system.process import raise_open_file_limit
from stillwire.common.video.network_cameras import CameraAddress, is_address
from stillwire.common.wire.key_file import read_shared_key
from stillwire.receiver.inbox.inbox import Inbox
from stillwire.receiver.inbox.inbox_page import InboxPage, page_secret
from stillwire.receiver.inbox.metrics import camera_metrics
from stillwire.sender.daemon.metrics import serve_metrics
from stillwire.sender.daemon.supervisor import Leader, Supervised
from stillwire.sender.settings import Settings, names, switch
from stillwire.service import Service

log = logging.getLogger("stillwire.sender")

_LEVELS = ("debug", "info", "warning", "error")
_METRICS_PORT, _VIEW_PORT, _MAX_WORKERS = 9420, 8420, 64


@dataclass(frozen=True)
class _Plan:
    """All that a worker process needs."""

    folder: str | None
    inbox: str | None
    view: Endpoint | None
    endpoint: Address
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
        shown = text if default in (None, False, ()) else f"{text} (default {default})"
        try:
            value = read(os.environ[variable]) if os.environ.get(variable) else default
        except UsageError as error:
            raise UsageError(f"{variable}: {error}") from None
        if read is switch:
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=value, help=shown)
        elif read is names:
            parser.add_argument(flag, action="append", default=list(value), metavar="CAMERA", help=shown)
        else:
            parser.add_argument(flag, type=typed(read), default=value, metavar=metavar or "X", help=shown)

    parser.add_argument("folder", nargs="?", default=os.environ.get("STILLWIRE_DIR"), metavar="DIR|FILE|SOURCE")
    add(
        "listen",
        Endpoint("127.0.0.1", DEFAULT_PORT),
        lambda text: parse_address(text, listening=True),
        "for UDP and TCP, or a serial: or kiss: link",
        "HOST:PORT",
    )
    add("inbox", None, str, "take what cameras push into this folder", "DIR")
    parser.add_argument("--view", action="store_true", help="watch the inbox in a browser")
    add(
        "view_at",
        None,
        lambda text: parse_endpoint(text, _VIEW_PORT),
        "serve that page here, for other machines too",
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
    if not args.folder and not args.inbox:
        raise UsageError("name the folder to serve, or an --inbox (see 'stillwire serve --help')")
    view = args.view_at or (Endpoint("127.0.0.1", 0) if args.view else None)
    if view and not args.inbox:
        raise UsageError("--view shows an inbox, so it needs --inbox")
    if args.inbox and args.workers > 1:
        raise UsageError("an inbox takes one worker, since a camera's packets could reach any of several")
    if not 1 <= args.workers <= _MAX_WORKERS:
        raise UsageError(f"--workers must be 1 to {_MAX_WORKERS}")
    settings = Settings.from_keywords(**{setting.name: getattr(args, setting.name) for setting in fields(Settings)})
    key = read_shared_key(args.key_file)
    secret = read_shared_key(args.secret_file) or key or os.urandom(32)
    endpoint = args.listen
    if args.workers > 1 and not isinstance(endpoint, Endpoint):
        raise UsageError("a radio has one port, so it takes one worker")
    if args.workers > 1:  # a shared port would silently be shared with another daemon too
        udp, tcp = bind_pair(endpoint)
        with udp, tcp:
            endpoint = endpoint._replace(port=udp.getsockname()[1])
    folders, level = (args.folder or None, args.inbox, view), "error" if args.quiet else args.log_level
    runtime.run(_serve(_Plan(*folders, endpoint, settings, key, secret, args.metrics, level, args.workers)))
    return COMPLETE


async def _serve(plan: _Plan, leader: Leader | None = None) -> None:
    stop = runtime.stop_event()
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s [%(process)d] %(message)s")
    log.setLevel(plan.log_level.upper())
    raise_open_file_limit()  # the usual 1024 are too few for the connection limit
    if leader:
        leader.obey(stop)
    service = Service(plan.folder, plan.inbox, plan.settings, plan.key, plan.secret)
    service.daemon.on_disk = True
    await service.start(plan.endpoint, shared=plan.workers > 1)
    daemon, metrics, workers, pages = service.daemon, None, list[Supervised](), AsyncExitStack()
    try:
        if plan.view and service.inbox:
            await _show_inbox(service.inbox, plan.view, pages)
        others = partial(camera_metrics, service.inbox.store.roster) if service.inbox else list
        metrics = await serve_metrics(daemon, plan.metrics, others) if plan.metrics else None
        for number in range(1, 1 if leader else plan.workers):
            own_metrics = plan.metrics and Endpoint(plan.metrics.host, plan.metrics.port + number)
            workers.append(Supervised(work, replace(plan, metrics=own_metrics), stop))
        keyed = "with a key" if plan.key else "to anyone who can reach it"
        served = str(CameraAddress.parse(plan.folder)) if plan.folder and is_address(plan.folder) else plan.folder
        what = filter(None, (served, plan.inbox and f"the inbox {plan.inbox}"))
        by = "UDP and TCP" if isinstance(daemon.endpoint, Endpoint) else "radio"
        log.info("serving %s on %s (%s), %s", printable(" and ".join(what)), daemon.endpoint, by, keyed)
        await stop.wait()
        log.info("draining %d transfers; a second signal stops at once", daemon.core.admission.transfers.overall)

        async def drain() -> None:
            await daemon.drain()
            for worker in workers:
                await asyncio.shield(worker.drained)
            await runtime.until(asyncio.Event(), service.hook.finish(), plan.settings.drain_timeout)
            if leader:
                await leader.wait_for_the_others()

        await runtime.until(runtime.stop_event(), drain())
    finally:
        if metrics:
            await metrics.aclose()
        await asyncio.gather(service.close(), pages.aclose(), *(worker.close() for worker in workers))


async def _show_inbox(inbox: Inbox, endpoint: Endpoint | None, stack: AsyncExitStack) -> None:
    await asyncio.to_thread(inbox.store.open_all)
    page = InboxPage(inbox.store.index, endpoint, await asyncio.to_thread(page_secret, inbox.store.index))
    inbox.on_saved = page.note_change
    await open_page(stack, page)


def work() -> None:
    """What a further worker process runs."""
    leader = Leader()
    try:
        runtime.run(_serve(leader.settings, leader))
    except StillwireError as error:
        sys.exit(f"stillwire: {error}")
