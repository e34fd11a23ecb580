"""Running a command: whatever goes wrong becomes one line and an exit status."""

import logging
import os
import sys
from collections.abc import Callable
from typing import TextIO

from stillwire.commands.config_file import parse_with_config
from stillwire.commands.terminal import FAILED, USAGE, Parser, Verbosity, say, warn
from stillwire.common.errors import StillwireError, UsageError, reason


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def run_command(
    build_parser: Callable[[str | None], Parser], arguments: list[str], on_loaded: Callable[[], object]
) -> int:
    logging.getLogger("stillwire").handlers = [logging.NullHandler()]
    for name in ("stillwire.receiver", "stillwire.common"):
        logging.getLogger(name).handlers = [_Messages(logging.WARNING)]
    if hasattr(sys.stdout, "reconfigure"):  # a name that the locale cannot spell must not be fatal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        parser = build_parser(arguments[0] if arguments else None)
        if not arguments:
            parser.print_help(sys.stderr)
            return USAGE
        args = parse_with_config(parser, arguments)
        Verbosity.quiet = args.quiet
        on_loaded()
        status: int = args.run(args)
        _flush_output()
    except StillwireError as error:
        warn(str(error))
        return USAGE if isinstance(error, UsageError) else FAILED
    except KeyboardInterrupt:
        warn("interrupted")
        return FAILED
    except BrokenPipeError:  # as with `| head`
        _discard(sys.stdout)
        return FAILED
    except (OSError, MemoryError) as error:
        warn(str(error) or "out of memory")
        return FAILED
    finally:
        try:
            sys.stderr.flush()
        except OSError:
            _discard(sys.stderr)
    return status


def _flush_output() -> None:
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        _discard(sys.stdout)
        raise StillwireError(f"cannot write to standard output: {reason(error)}") from None


def _discard(stream: TextIO) -> None:
    """Otherwise Python complains again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
