"""Pictures that are named on the command line, where - is standard input."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from stillwire.common.errors import UsageError
from stillwire.common.pictures.image_formats import usual_suffix
from stillwire.common.system.terminals import is_own_terminal
from stillwire.sender.sources.folder import Frame
from stillwire.sender.sources.piped import piped

STANDARD = "-"


def picture_source(path: Path) -> Path | bytes:
    return path if str(path) != STANDARD else _standard_input().read()


def backlog_sources(paths: list[Path]) -> list[Path | Frame]:
    """Consecutive JPEGs are taken once they have all come."""
    sources: list[Path | Frame] = []
    for source in (path if str(path) != STANDARD else pushed_source(STANDARD) for path in paths):
        if isinstance(source, Path | Frame):
            sources.append(source)
        else:
            sources += [
                Frame(f"picture-{number:04}.jpg", data)
                for number, data in enumerate(source, 1)
                if isinstance(data, bytes)
            ]
    return sources


def pushed_source(text: str) -> str | Frame | Iterator[bytes]:
    if text != STANDARD:
        return text
    source = piped(_standard_input().fileno())
    return Frame(f"picture{usual_suffix(source)}", source) if isinstance(source, bytes) else source


def _standard_input() -> BinaryIO:
    if is_own_terminal(sys.stdin):
        raise UsageError("- stands for a picture on standard input: pipe one in")
    return sys.stdin.buffer
