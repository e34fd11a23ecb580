"""Tag trees (T.800 B.10.2): a quad-tree of minima, coded in unary from the root down."""

from functools import lru_cache


@lru_cache(maxsize=128)
def paths(columns: int, rows: int) -> tuple[tuple[tuple[int, ...], ...], int]:
    """For each leaf in raster order the nodes from the root to it, and the number of nodes."""
    if not columns or not rows:
        return (), 0
    tiers = []
    nodes = 0
    for shift in range((max(columns, rows) - 1).bit_length(), -1, -1):
        across, down = ((columns - 1) >> shift) + 1, ((rows - 1) >> shift) + 1
        tiers.append((shift, across, nodes))
        nodes += across * down
    leaves = tuple(
        tuple(start + (y >> shift) * across + (x >> shift) for shift, across, start in tiers)
        for y in range(rows)
        for x in range(columns)
    )
    return leaves, nodes


class TagTreeWriter:
    def __init__(self, columns: int, rows: int, values: list[int]) -> None:
        self._paths, nodes = paths(columns, rows)
        self._minimum = [max(values, default=0)] * nodes
        for path, value in zip(self._paths, values, strict=True):
            for node in path:
                if value < self._minimum[node]:
                    self._minimum[node] = value
        self._written = [False] * nodes

    def bits(self, leaf: int, limit: int) -> str:
        """What tells a reader the leaf's value, or that it is `limit` or more. One limit for each tree."""
        out, floor = "", 0
        for node in self._paths[leaf]:
            value = min(self._minimum[node], limit)
            if not self._written[node]:
                self._written[node] = True
                out += "0" * (value - floor) + "1" * (value < limit)
            if value == limit:
                break
            floor = value
        return out
