"""When a transmitter may be on the air. No I/O.

Under a duty cycle, frames go in groups that pay for one key-up, and each second on the air is paid off by a rest.
"""

import math

_HOUR = 3600.0  # over which the rules count
_SAFETY = 0.95
_GROUP_KEY_UPS, _GROUP_SHARE_OF_HOUR, _GROUP_FRAMES = 8, 0.04, 7  # AX.25's window, which any TNC can hold
_SPARE_FRAMES = 3  # short ones, to tell the other end of a rest
_TIMER_SLACK, _JOIN_SECONDS = 0.02, 0.05
_MOST_QUEUED_FRAMES = 4  # the cores pace themselves, so more than this is stale


class Airtime:
    def __init__(self, duty_cycle: float, key_up: float, short_frame: float, long_frame: float, queues: bool) -> None:
        """Times are in seconds. A modem that `queues` takes a group at once; any other, as fast as it sends."""
        self.is_limited, self.key_up = duty_cycle < 1, key_up
        self.paid_at = self.sent_by = self._joinable_until = -math.inf
        self._queues, self._long_frame = queues, long_frame
        self._group_limit = min(_GROUP_KEY_UPS * key_up, _GROUP_SHARE_OF_HOUR * duty_cycle * _HOUR)
        self._group_seconds, self._group_frames = 0.0, 0
        self._loan = key_up + short_frame  # so that an answer need not wait for the rest that its question cost
        self.longest_group = key_up + min(self._group_limit + long_frame, _GROUP_FRAMES * long_frame)
        self._most_debt = self.longest_group + _SPARE_FRAMES * self._loan
        # Even an hour that ends in the deepest debt stays within the limit.
        self.share = max(duty_cycle / 2, min(_SAFETY * duty_cycle, duty_cycle - (self._most_debt + long_frame) / _HOUR))

    def is_in_group(self, now: float) -> bool:
        return now <= self._joinable_until

    def has_room(self, now: float) -> bool:
        """In the group that is going out."""
        is_full = self._group_seconds >= self._group_limit or self._group_frames >= _GROUP_FRAMES
        return self.is_in_group(now) and not is_full

    @property
    def rested_at(self) -> float:
        """When a new group may begin, on a link with a way back."""
        return max(self.paid_at - self._loan / self.share, self.sent_by + self.key_up) if self.is_limited else -math.inf

    def rest_after(self, seconds: float, now: float) -> float:
        """From the end of a frame that takes so long and is sent now."""
        seconds += self.key_up * (not self.is_in_group(now))
        rested_at = max(self.paid_at, now) + (seconds - self._loan) / self.share
        return max(0.0, rested_at - max(self.sent_by, now) - seconds) if self.is_limited else 0.0

    def next_frame_at(self, now: float) -> float:
        """For a sender that only sends, and borrows nothing."""
        return now if self.has_room(now) else max(self.paid_at, self.sent_by)

    def refuses(self, now: float) -> bool:
        if self.is_limited:
            return (self.paid_at - now) * self.share > self._most_debt
        return self.sent_by - now > _MOST_QUEUED_FRAMES * self._long_frame

    def take(self, seconds: float, now: float) -> float:
        """Counts a frame. Returns when to hand it to the modem."""
        joins, start = self.is_in_group(now), max(self.sent_by, now - _TIMER_SLACK)
        self.sent_by = start + seconds
        if not self.is_limited:
            return start
        self._group_seconds, self._group_frames = joins * self._group_seconds + seconds, joins * self._group_frames + 1
        self.paid_at = max(self.paid_at, now) + (seconds + self.key_up * (not joins)) / self.share
        self._joinable_until = (now if self._queues else self.sent_by) + _JOIN_SECONDS
        return now if self._queues else start

    def on_written(self, now: float) -> None:
        """It may have been later than planned."""
        if self.is_limited:
            self._joinable_until = max(self._joinable_until, now + _JOIN_SECONDS)
