"""The link's rate, from how it spreads out packets that were sent faster than it carries them."""

from itertools import pairwise

from .packet_log import PacketLog

_LEAST_SPACING = 0.001  # closer echoes time the two machines, not the link
_SPREAD = 1.25


def packet_seconds(packets: PacketLog) -> float | None:
    """How long the slowest hop takes over one packet. None if the packets never queued there."""
    echoes = sorted(packets.echoes, key=lambda echo: echo.at)
    # Only a pair that left closer together than it arrived was spaced by the link. Losses widen some spacings.
    spacings = sorted(
        later.at - earlier.at
        for earlier, later in pairwise(echoes)
        if later.at - earlier.at > _SPREAD * abs(later.sent_at - earlier.sent_at)
    )
    if not spacings or (spacing := spacings[len(spacings) // 4]) < _LEAST_SPACING:
        return None
    # Jitter spreads some pairs too, but only a queue holds all of them at least that far apart.
    gaps = [later.at - earlier.at for earlier, later in pairwise(echoes)]
    is_steady = sum(gap < spacing / _SPREAD for gap in gaps) <= len(gaps) // 10
    sent_faster = (packets.sent_at[-1] - packets.sent_at[0]) * _SPREAD < spacing * (packets.sent - 1)
    return spacing if is_steady and sent_faster else None
