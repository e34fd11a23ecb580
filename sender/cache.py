"""Prepared pictures within a bound on their bytes. The least recently used go first."""

from collections import OrderedDict
from collections.abc import Hashable

from .prepared import Prepared


class Cache:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.size = 0
        self._entries: OrderedDict[tuple[bytes, Hashable], Prepared] = OrderedDict()
        self._by_id: dict[tuple[bytes, int], Prepared] = {}

    def get(self, query: bytes, version: Hashable) -> Prepared | None:
        if prepared := self._entries.get((query, version)):
            self._entries.move_to_end((query, version))
        return prepared

    def with_id(self, query: bytes, picture_id: int) -> Prepared | None:
        """Lets a transfer that began without state go on with the picture that it began with."""
        return self._by_id.get((query, picture_id))

    def put(self, query: bytes, version: Hashable, prepared: Prepared) -> None:
        if prepared.size + len(query) > self._limit or (query, version) in self._entries:
            return
        self._entries[query, version] = self._by_id[query, prepared.picture_id] = prepared
        self.size += prepared.size + len(query)
        while self.size > self._limit:
            (old_query, _), old = self._entries.popitem(last=False)
            self.size -= old.size + len(old_query)
            if self._by_id.get((old_query, old.picture_id)) is old:
                del self._by_id[old_query, old.picture_id]
