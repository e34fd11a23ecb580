"""Moving many pictures over one link: how much a preview is, and how many transfers keep the link busy."""

from collections.abc import Collection

PREVIEW_BYTES, _PREVIEW_SHARE = 1000, 16
MOST_AT_ONCE, _LEAST_AT_ONCE, _ROUND_TRIPS = 24, 2, 10  # a transfer spends some waiting, and more after a loss
BULK_REPORT_PACKETS = 4


def preview_end(length: int, most: int = 0) -> int:
    return min(length, max(PREVIEW_BYTES, min(length // _PREVIEW_SHARE, most or length)))


def has_room(sizes: Collection[int], rate: float, rtt: float, takes_turns: bool) -> bool:
    """For another transfer beside those of these sizes. `rate` is in bytes a second, or 0 if unknown."""
    if takes_turns or len(sizes) < _LEAST_AT_ONCE:
        return not sizes or not takes_turns
    return len(sizes) < MOST_AT_ONCE and sum(sizes) - max(sizes) < _ROUND_TRIPS * rate * rtt
