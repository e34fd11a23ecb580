"""The pictures that are on their way, and whether the link and the budget have room for one more."""

import asyncio

from ...common.wire.overlap import MOST_AT_ONCE, PREVIEW_BYTES, has_room, preview_end
from .courier import Item
from .offers import Offers
from .thrift import Thrift

_UNKNOWN_SIZE = 20_000


class InFlight:
    def __init__(self, offers: Offers, thrift: Thrift, usual_length: int) -> None:
        self.tasks: dict[asyncio.Task[None], tuple[Item, bool]] = {}  # and whether only its preview is going
        self.last_length = usual_length or _UNKNOWN_SIZE  # stands for that of a picture that is not yet coded
        self._offers, self._thrift = offers, thrift

    @property
    def is_previewing(self) -> bool:
        return any(preview for _, preview in self._going())

    @property
    def details(self) -> int:
        return sum(not preview for _, preview in self._going())

    def unaffordable(self) -> dict[asyncio.Task[None], Item]:
        return {task: item for task, (item, preview) in self.tasks.items() if self._thrift.must_stop(not preview)}

    def cost(self, item: Item | None, preview: bool) -> float:
        length = (item and item.length) or self.last_length
        start = preview_end(length, self._thrift.most_preview_bytes)
        return self._thrift.cost_of(start if preview else length - start * bool(item and item.has_preview))

    def admits(self, item: Item | None) -> bool:
        """Its detail, or with no item, a new picture's preview."""
        if not self._has_room(preview=not item):
            return False
        promised = sum(self.cost(*each) for each in self._going()) if self._thrift.meter else 0.0
        return self._thrift.allows(self.cost(item, not item), bool(item), promised)

    def _going(self) -> list[tuple[Item, bool]]:
        return [each for task, each in self.tasks.items() if not task.done()]

    def _has_room(self, preview: bool) -> bool:
        """Detail does not hold back a preview, except on a radio. What the inbox is saving has left the link."""
        offers = self._offers
        saving = {each.offer.origin for each in offers.open_offers.values() if each.received and not offers.radio}
        sizes = [
            max(PREVIEW_BYTES, preview_end(item.length)) if is_preview else item.length or _UNKNOWN_SIZE
            for item, is_preview in self._going()
            if (is_preview == preview or offers.radio) and item.origin not in saving
        ]
        return len(self.tasks) < 2 * MOST_AT_ONCE and has_room(sizes, offers.rate, offers.rtt, bool(offers.radio))
