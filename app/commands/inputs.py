"""Pictures that are named on the command line, where - is standard input."""

import sys
from pathlib import Path

from stillwire.common.errors import UsageError
from stillwire.common.pictures.image_formats import usual_suffix
from stillwire.common.system.terminals import is_own_terminal
from stillwire.sender.sources.folder import Frame

STANDARD = "-"


def picture_source(path: Path) -> Path | bytes:
    if str(path) != STANDARD:
        return path
    if is_own_terminal(sys.stdin):
        raise UsageError("- stands for a picture on standard input: pipe one in")
    return sys.stdin.buffer.read()


def backlog_sources(paths: list[Path]) -> list[Path | Frame]:
    return [
        each if isinstance(each, Path) else Frame(f"picture{usual_suffix(each)}", each)
        for each in map(picture_source, paths)
    ]
