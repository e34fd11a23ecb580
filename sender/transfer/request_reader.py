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
        return self.open_any(datagram, from_cameras=False)[0]

    def open_any(self, datagram: bytes, from_cameras: bool) -> tuple[Message | Notice | None, bytes]:
        """With the tag of a camera that has a key of its own."""
        problem = None
        try:
            plain, tag = self._opener.open_any(datagram, from_cameras)
            return parse_message(plain), tag
        except VersionError:
            problem = Problem.VERSION
        except KeyMismatch as error:
            problem = error.problem
        except FormatError:
            pass
        self._counts["junk_datagrams"] += 1
        is_answered = problem is not None and len(datagram) >= _MIN_REQUEST_BYTES
        return Notice(problem or 0, echo_of(datagram)) if is_answered else None, b""
