"""Coded pictures within a bound on their bytes. The least recently used go first."""

from collections import OrderedDict
from collections.abc import Hashable

from ..transfer.payload import Payload
from ..transfer.source import Demand


class Cache:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.size = 0
        self._entries: OrderedDict[tuple[Demand, Hashable], Payload] = OrderedDict()
        self._by_id: dict[tuple[Demand, int], Payload] = {}

    def get(self, demand: Demand, version: Hashable) -> Payload | None:
        if payload := self._entries.get((demand, version)):
            self._entries.move_to_end((demand, version))
        return payload

    def with_id(self, demand: Demand, picture_id: int) -> Payload | None:
        """Lets a transfer that began without state go on with the picture that it began with."""
        return self._by_id.get((demand, picture_id))

    def put(self, demand: Demand, version: Hashable, payload: Payload) -> None:
        if payload.size + len(demand.query) > self._limit or (demand, version) in self._entries:
            return
        self._entries[demand, version] = self._by_id[demand, payload.picture_id] = payload
        self.size += payload.size + len(demand.query)
        while self.size > self._limit:
            (old_demand, _), old = self._entries.popitem(last=False)
            self.size -= old.size + len(old_demand.query)
            if self._by_id.get((old_demand, old.picture_id)) is old:
                del self._by_id[old_demand, old.picture_id]
