"""One picture's stream, put together from what was stored and what arrives by any transport. No I/O.

Invariant: stored bytes are shown only once the sender has confirmed that they are of the current picture.
"""

from itertools import islice, pairwise

from ...common import spans
from ...common.wire.messages import Flag
from ...common.wire.overlap import preview_end
from ...common.wire.segments import Acknowledgement, Piece
from ...common.wire.stream import PartialStream, stream_id

_MOST_GAPS = 128


class Assembly:
    def __init__(self, stored: PartialStream | None = None, earlier_sizes: tuple[int, ...] = ()) -> None:
        self.earlier_sizes = earlier_sizes
        self.bytes_received = self.bytes_reused = self.changes = 0
        self.preview_only, self.most_preview_bytes = False, 0
        self._held, self._confirmed = stored, False

    @property
    def stream(self) -> PartialStream | None:
        return self._held if self._confirmed else None

    @property
    def stored(self) -> PartialStream | None:
        """Whether or not it is of the current picture."""
        return self._held

    @property
    def has_begun(self) -> bool:
        return self._confirmed

    @property
    def complete(self) -> bool:
        return bool(self.stream and not self.stream.missing)

    @property
    def satisfied(self) -> bool:
        """Whether all that is wanted has come."""
        if self.preview_only and (stream := self.stream):
            return spans.covers(stream.known, 0, preview_end(stream.length, self.most_preview_bytes))
        return self.complete

    @property
    def picture_id(self) -> int:
        return self._held.picture_id if self._held else 0

    @property
    def flags(self) -> int:
        stored = Flag.STORED if self._held and not self._confirmed else 0
        return Flag.IN_ORDER | stored | (Flag.PREVIEW if self.preview_only else 0)

    def accept(self, piece: Piece) -> bool:
        """Whether it made more of the stream known."""
        held, info, shown = self._held, piece.info, self.stream
        if held and piece.picture_id == held.picture_id:
            self.confirm(piece.picture_id)
        elif info is None:
            return False
        elif held and info.extends == held.picture_id and info.length > held.length:
            self._held, self._confirmed = held.copied(piece.picture_id, info.length), False
            self.confirm(piece.picture_id)
        else:
            self._held, self._confirmed = PartialStream(piece.picture_id, info.length), True
            self.bytes_reused, self.changes = 0, self.changes + 1
        assert self._held
        self.bytes_received += len(piece.payload)
        if piece.symbols:
            return self._held.add_repair(piece.sequence, piece.start, piece.symbols, piece.payload) or not shown
        return self._held.add(piece.start, piece.payload) or not shown

    def confirm(self, picture_id: int) -> None:
        if self._held and not self._confirmed and picture_id == self._held.picture_id:
            self._confirmed, self.bytes_reused = True, self._held.size

    def acknowledgement(self, settled: int, room: int) -> Acknowledgement:
        """With as many of the earliest gaps as fit in `room` bytes, and always one."""
        accounted = self._accounted_for()
        between = ((before[1], after[0]) for before, after in pairwise([(0, 0), *accounted]) if before[1] < after[0])
        gaps = tuple(islice(between, _MOST_GAPS))
        whole = Acknowledgement(settled, accounted[-1][1] if accounted else 0, gaps, self.earlier_sizes)
        while len(whole.gaps) > 1 and len(whole.to_bytes()) > room:
            whole = whole._replace(gaps=whole.gaps[: len(whole.gaps) * 2 // 3])
        return whole

    def _accounted_for(self) -> spans.Spans:
        return self._held.accounted_for() if self._held else []

    def discard_if_wrong(self) -> bool:
        """Whether the complete stream did not match its id, which is a hash of it."""
        if wrong := bool(self._held and stream_id(self._held.data) != self._held.picture_id):
            self.discard()
        return wrong

    def discard(self) -> None:
        self._held, self._confirmed, self.bytes_reused = None, False, 0
