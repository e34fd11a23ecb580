"""Coded pictures within a bound on their bytes. The least recently used go first."""

from collections import OrderedDict
from collections.abc import Hashable

from stillwire.sender.prepared import Coded


class Cache:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.size = 0
        self._entries: OrderedDict[tuple[bytes, Hashable], Coded] = OrderedDict()
        self._by_id: dict[tuple[bytes, int], Coded] = {}

    def get(self, query: bytes, version: Hashable) -> Coded | None:
        if coded := self._entries.get((query, version)):
            self._entries.move_to_end((query, version))
        return coded

    def with_id(self, query: bytes, picture_id: int) -> Coded | None:
        """Lets a transfer that began without state go on with the picture that it began with."""
        return self._by_id.get((query, picture_id))

    def put(self, query: bytes, version: Hashable, coded: Coded) -> None:
        if coded.size + len(query) > self._limit or (query, version) in self._entries:
            return
        self._entries[query, version] = self._by_id[query, coded.picture_id] = coded
        self.size += coded.size + len(query)
        while self.size > self._limit:
            (old_query, _), old = self._entries.popitem(last=False)
            self.size -= old.size + len(old_query)
            if self._by_id.get((old_query, old.picture_id)) is old:
                del self._by_id[old_query, old.picture_id]
