"""Where pictures and recordings go."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from stillwire.commands.inputs import STANDARD
from stillwire.commands.terminal import say
from stillwire.common.errors import NothingToShowError, StillwireError, UsageError, reason
from stillwire.common.framing.packet_file import looks_like_packets
from stillwire.common.framing.swp import frame_packet
from stillwire.common.pictures import image_out
from stillwire.common.pictures.picture import Rendered
from stillwire.common.system.files import allowed_in, check_writable, make_folder, write_errors
from stillwire.common.system.hook import Hook
from stillwire.common.system.terminals import is_own_terminal, raw_mode


class Destination:
    """A file that the user named is replaced. In a folder, names are ours, and nothing is replaced."""

    def __init__(
        self, output: str | None, several: bool = False, original: bool = False, saved_format: str | None = None
    ) -> None:
        self.format, self._is_compact = saved_format or "png", bool(saved_format)
        self.hook: Hook | None = None
        self.path, self.is_standard = Path(output or "."), output == STANDARD
        self.is_folder = not self.is_standard and (not output or output.endswith(("/", os.sep)) or self.path.is_dir())
        if several and not self.is_folder:
            if self.path.suffix or self.is_standard:
                raise UsageError(f"several pictures cannot share the file {output}: give a folder")
            self.is_folder = True
        if self.is_standard:
            if is_own_terminal(sys.stdout):
                raise UsageError("a picture is binary: redirect standard output, or give -o a file")
        elif self.is_folder:
            make_folder(self.path)
        else:
            if not original:
                image_out.check_extension(self.path)
            if (
                saved_format
                and self.path.suffix.lower().replace("jpeg", "jpg") != image_out.SAVED_FORMATS[saved_format][0]
            ):
                raise UsageError(f"--format {saved_format} does not go with the extension of {output}")
            check_writable(self.path)

    def save(self, rendered: Rendered, name: str, beside: bool = False) -> image_out.Saved:
        """`beside`: a further picture for a named file gets a numbered name next to it."""
        if self.is_standard:
            return self._write_out(rendered)
        own_name = image_out.file_name(name, rendered, self.format)
        path = self.path / allowed_in(self.path, own_name) if self.is_folder else self.path
        return self.save_at(rendered, path, replace=not self.is_folder and not beside)

    def save_at(self, rendered: Rendered, path: Path, replace: bool = True) -> image_out.Saved:
        return image_out.save(rendered, path, replace=replace, is_compact=self._is_compact)

    def finish(self, is_complete: bool, path: Path) -> None:
        if self.hook and is_complete:
            self.hook.run(path)

    def _write_out(self, rendered: Rendered) -> image_out.Saved:
        if rendered.descriptor.has_original and not rendered.original:
            raise NothingToShowError("only part of the original came; the same command continues it")
        path = Path(f"out{image_out.SAVED_FORMATS[self.format][0]}")
        data, notes = (rendered.original, []) if rendered.original else image_out.file_bytes(rendered, path, True)
        with raw_mode(sys.stdout):
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        return image_out.Saved(self.path, notes, rendered.lossless and not notes)


@contextmanager
def recorder(path: str | None) -> Iterator[Callable[[bytes], None] | None]:
    """Appends packets to a packet file, unbuffered, so that a crash loses none."""
    if path is None:
        yield None
        return
    with write_errors(path):
        if os.path.isfile(path) and os.path.getsize(path) and not looks_like_packets(path):
            raise StillwireError(f"{path} exists and is not a packet file, so it is left alone")
        file = open(path, "ab", buffering=0)  # noqa: SIM115 - only errors in opening it are to be caught

    def record(packet: bytes) -> None:
        if not file.closed:
            try:
                file.write(frame_packet(packet))
            except OSError as error:  # the picture matters more than its recording
                say(f"stopped recording to {path}: {reason(error)}")
                file.close()

    with file:
        yield record
