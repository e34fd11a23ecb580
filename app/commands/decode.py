import argparse
import asyncio
from contextlib import AsyncExitStack
from pathlib import Path

from stillwire.commands.coding_options import add_restore_option
from stillwire.commands.outputs import Destination
from stillwire.commands.packet_sources import FileSource, RadioSource, open_source
from stillwire.commands.progress import open_page
from stillwire.commands.radio_options import add_unused_radio_options
from stillwire.commands.terminal import COMPLETE, FAILED, PARTIAL, add_key_option, report, report_json, say, warn, worst
from stillwire.common.errors import FormatError, NothingToShowError, UsageError
from stillwire.common.pictures import image_out
from stillwire.common.pictures.picture import Rendered
from stillwire.common.system import runtime
from stillwire.common.system.memory import share_one_heap
from stillwire.common.wire.key_file import read_shared_key
from stillwire.common.wire.packet import Identity
from stillwire.receiver.display.viewer import Viewer
from stillwire.receiver.one_way.listener import Incoming, Listener
from stillwire.receiver.storage.output_folder import Kept


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="packet files, KISS captures, hex logs or ports, to merge; - or none for standard input",
    )
    parser.add_argument(
        "-o", "--output", metavar="IMAGE|DIR", help="further pictures are numbered beside an IMAGE (default .)"
    )
    parser.add_argument("--view", action="store_true", help="watch in a browser")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each picture")
    add_restore_option(parser)
    add_key_option(parser)
    add_unused_radio_options(parser)


def run(args: argparse.Namespace) -> int:
    share_one_heap()
    key = read_shared_key(args.key_file)
    sources = [open_source(name, key) for name in args.files or ["-"]]
    return runtime.run(_decode(args, key, sources, _Files(Destination(args.output), args.json)))


class _Files:
    """One for each picture, written again as it improves."""

    def __init__(self, destination: Destination, as_json: bool) -> None:
        self.saved_any, self.status = False, COMPLETE
        self._destination, self._as_json = destination, as_json
        self._paths: dict[Identity, Path] = {}
        self._unwritten: dict[Identity, Rendered] = {}
        if destination.is_standard and as_json:
            raise UsageError("the picture and --json cannot share standard output")

    def save(self, identity: Identity, rendered: Rendered, restored: bool) -> Kept:
        if self._destination.is_standard:  # what has been written there cannot be improved
            self._unwritten[identity], self.saved_any = rendered, True
            return Kept(self._destination.path, True, [])
        if identity in self._paths:
            saved = image_out.save(rendered, self._paths[identity])
        else:
            saved = self._destination.save(rendered, rendered.descriptor.name, beside=self.saved_any)
        self._paths[identity], self.saved_any = saved.path, True
        return Kept(saved.path, True, saved.notes)

    def on_saved(self, incoming: Incoming) -> None:
        if incoming.saves == 1 and not self._as_json and not self._destination.is_standard:
            report(str(incoming.path))

    def on_finished(self, incoming: Incoming) -> None:
        received, error = incoming.received, incoming.error
        self._paths.pop(received.identity, None)
        if rendered := self._unwritten.pop(received.identity, None):
            incoming.notes += self._destination.save(rendered, incoming.name).notes
        counts = {"packets_received": len(received.payloads), "packets_needed": received.needed}
        failed = error and not isinstance(error, NothingToShowError | FormatError)
        self.status = worst([self.status, FAILED if failed else COMPLETE if incoming.complete else PARTIAL])
        if error:
            warn("a picture with {} of {} packets: {}".format(*counts.values(), error))
        if not incoming.path:
            return
        partial = [] if incoming.complete else ["the picture is partial: {} of {} packets".format(*counts.values())]
        for note in (notes := incoming.notes + partial):
            say(f"{incoming.path}: {note}")
        if self._as_json:
            outcome = {"complete": incoming.complete, "lossless": incoming.lossless}
            report_json({"name": incoming.name, "path": str(incoming.path), **outcome, **counts, "notes": notes})


async def _decode(
    args: argparse.Namespace, key: bytes | None, sources: list[RadioSource | FileSource], files: _Files
) -> int:
    stop, ended = runtime.stop_event(), asyncio.Event()
    async with AsyncExitStack() as stack:
        viewer = await open_page(stack, Viewer()) if args.view else None
        listener = Listener(files, key, not args.no_restore, viewer, thorough=True)
        listener.on_saved, listener.on_finished = files.on_saved, files.on_finished
        for source in sources:
            if not source.is_live:
                await runtime.until(stop, source.feed(listener))
        live = [source for source in sources if source.is_live]

        async def feed() -> None:
            try:
                await runtime.until(stop, runtime.together(*(source.feed(listener) for source in live)))
            finally:
                ended.set()

        if not live:
            ended.set()
        feeding = asyncio.create_task(feed())
        stack.push_async_callback(runtime.cancel, feeding)
        await listener.run(ended)
        await feeding
        if viewer and files.saved_any:
            await viewer.linger(stop)
    return files.status if files.saved_any else FAILED
