"""The first look at what comes in, over UDP and TCP alike."""

from collections import Counter

from ...common.errors import FormatError, VersionError
from ...common.wire.keys import KeyMismatch, Opener, Role
from ...common.wire.messages import (
    Message,
    Notice,
    Problem,
    echo_of,
    parse_message,
)

_MIN_REQUEST_BYTES = 30


class RequestReader:
    """Turns what `role` sealed into messages, for UDP and TCP alike."""

    def __init__(self, key: bytes | None, counts: Counter[str], role: Role = Role.CLIENT) -> None:
        self._opener, self._counts = Opener(key, role, drops_replays=True), counts

    def open(self, datagram: bytes) -> Message | Notice | None:
        """A message, or else what to answer, if anything."""
        problem = None
        try:
            return parse_message(self._opener.open(datagram))
        except VersionError:
            problem = Problem.VERSION
        except KeyMismatch as error:
            problem = error.problem
        except FormatError:
            pass
        self._counts["junk_datagrams"] += 1
        return None if problem is None or len(datagram) < _MIN_REQUEST_BYTES else Notice(problem, echo_of(datagram))
