"""The first look at what comes in, over UDP and TCP alike."""

from collections import Counter

from ..common.errors import FormatError, VersionError
from ..common.wire.keys import KeyMismatch, Opener, Role
from ..common.wire.messages import (
    Notice,
    Problem,
    Request,
    echo_of,
    parse_message,
)

_MIN_REQUEST_BYTES = 30


class RequestReader:
    """Turns datagrams into requests, for UDP and TCP alike."""

    def __init__(self, key: bytes | None, counts: Counter[str]) -> None:
        self._opener, self._counts = Opener(key, Role.CLIENT), counts

    def open(self, datagram: bytes) -> Request | Notice | None:
        """A request, or else what to answer, if anything."""
        problem = None
        try:
            if isinstance(message := parse_message(self._opener.open(datagram)), Request):
                return message
        except VersionError:
            problem = Problem.VERSION
        except KeyMismatch as error:
            problem = error.problem
        except FormatError:
            pass
        self._counts["junk_datagrams"] += 1
        return None if problem is None or len(datagram) < _MIN_REQUEST_BYTES else Notice(problem, echo_of(datagram))
