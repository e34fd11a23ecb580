"""A download without end. No I/O."""

from ...common.wire.messages import Data, Status
from ...common.wire.segments import Piece
from ..transfer.assembly import Assembly
from ..transfer.download import Download


class LiveDownload(Download):
    """With an assembly it is VP9. Without, each packet is orb-dct's, and is left to the caller."""

    def _after_piece(self, piece: Piece, assembly: Assembly) -> None:
        self.arrivals.forget_the_old()

    def _on_data(self, data: Data) -> bool:
        self.arrivals.forget_the_old()
        return not self.assembly

    def _on_wait(self, status: Status, size: int, now: float) -> None:
        """It is never left idle, since a frame that is wholly lost must be missed soon."""
        self._timer.on_wait(0.0, now)
