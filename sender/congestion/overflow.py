"""Tells the loss that our own sending causes from random loss, and bounds what is in flight by it. No I/O.

Loss is ours when there is more of it than the random loss so far explains, and either the queue is crowded or a long
run went at once. The bound then falls to what the path did hold, and rises again round by round. It stays above what
the link carries with a few packets queued, so loss that is random after all cannot starve the link.

A policer drops without a queue, and its loss looks random. So loss that has risen gets a trial, at an even pace below
what was arriving. If the loss goes on, the bound is given back.
"""

import math
from typing import NamedTuple

from .loss_estimate import LossEstimate

_UNLIKELY_IF_CROWDED, _UNLIKELY, _LONG_RUN, _MOST_TESTED_PACKETS = 0.05, 0.003, 5, 256
_REDUCTION_IF_SHARED, _REDUCTION = 0.7, 0.85  # the first is Cubic's
_TRIAL_PACKETS, _CREEP_PACKETS, _CREEP = 24, 96, 0.06
_LEAST_GROWTH_SHARE = 1 / 16
_GROWTH_SECONDS, _LEAST_GROWTH, _MOST_GROWTH = 0.1, 0.5, 2.0  # in packets. Cubic too grows by time, not by rounds.


class Losses(NamedTuple):
    """Of the packets that one report settles."""

    packets: int
    lost: int
    sent_at: float  # of the first
    in_flight: int  # the most bytes, when any of them left
    held: float  # the bytes that arrived, of those in flight when the last left
    pipe: float
    least: float  # the lowest bound that a queue can call for
    usual: LossEstimate  # of random loss, before this report
    is_crowded: bool
    is_standing: bool  # the queue, which other flows may then be sharing


class Verdict(NamedTuple):
    ours: float = 0.0  # of the lost packets
    random_rate: float | None = None  # if a trial has shown that it was overrated


class _Count:
    def __init__(self) -> None:
        self.packets = self.lost = 0

    @property
    def rate(self) -> float:
        return self.lost / self.packets

    def add(self, losses: Losses) -> None:
        self.packets, self.lost = self.packets + losses.packets, self.lost + losses.lost


class Overflow:
    def __init__(self) -> None:
        self.bound = math.inf  # bytes in flight
        self.is_policed = False  # the bound was met with no queue to smooth a burst
        self._was_proven = False  # a trial has shown a policer
        self._round, self._episode, self._since_trial = _Count(), _Count(), _Count()
        self._trial: _Count | None = None
        self._began_at, self._most, self._bound_before = -math.inf, 0.0, math.inf
        self._tried_rate = self._growth = 0.0

    def judge(self, losses: Losses, now: float) -> Verdict:
        unexplained = Verdict(max(0.0, losses.lost - losses.packets * losses.usual.rate))
        if losses.sent_at < self._began_at:  # they left before the bound fell
            self._lower(losses)
            return unexplained
        if self._trial and not losses.is_crowded:
            return self._try(self._trial, losses)
        self._round.add(losses)
        if not losses.is_crowded:
            self._since_trial.add(losses)
        if losses.in_flight <= losses.least and not self.is_policed and not self._has_crept():
            return Verdict()  # too few were in flight to fill any queue
        if losses.lost and (
            (is_unlikely := self._is_unlikely(losses)) or (not losses.is_crowded and self._has_crept())
        ):
            self._begin(losses, not is_unlikely or self.is_policed or self._was_proven, now)
            return unexplained
        return unexplained if losses.is_crowded else Verdict()

    def next_round(self, was_reached: bool, is_standing: bool, rtt: float, least: float, packet_bytes: int) -> None:
        self._round, self.bound = _Count(), max(self.bound, least)
        if was_reached and not self._trial and self._growth:
            steady = min(max(rtt / _GROWTH_SECONDS, _LEAST_GROWTH), _MOST_GROWTH)
            faster = max(2 * self._growth, _LEAST_GROWTH_SHARE * self.bound / packet_bytes)
            self._growth = steady if is_standing or self.is_policed else faster
            self.bound += self._growth * packet_bytes
        self._growth = max(self._growth, _LEAST_GROWTH)

    def _begin(self, losses: Losses, needs_trial: bool, now: float) -> None:
        self._bound_before, self._began_at, self._growth = self.bound, now, 0.0
        self._round, self._episode, self.is_policed = _Count(), _Count(), needs_trial
        self._trial = _Count() if self.is_policed else None
        self._most = min(self.bound, losses.in_flight) * (_REDUCTION_IF_SHARED if losses.is_standing else _REDUCTION)
        self._lower(losses)

    def _lower(self, losses: Losses) -> None:
        self._episode.add(losses)
        if losses.is_crowded:
            self.is_policed, self._trial = False, None
        if losses.lost:
            held = _REDUCTION * losses.held if self.is_policed else losses.held
            self.bound = (
                min(self._most, held) if self.is_policed else max(min(self._most, max(held, losses.pipe)), losses.least)
            )

    def _try(self, trial: _Count, losses: Losses) -> Verdict:
        if losses.lost == losses.packets:  # an outage says nothing either way
            return Verdict(losses.lost)
        trial.add(losses)
        if trial.packets < _TRIAL_PACKETS:
            return Verdict()
        before = min(self._episode.rate, self._since_trial.rate if self._has_crept() else 1)
        self._trial, self._since_trial = None, _Count()
        if trial.rate > before / 3:
            self.bound, self.is_policed, self._tried_rate = self._bound_before, False, max(trial.rate, before)
            return Verdict()
        self._tried_rate, self._was_proven = trial.rate, True
        return Verdict(0.0, trial.rate)

    def _has_crept(self) -> bool:
        count = self._since_trial
        if count.packets > 4 * _CREEP_PACKETS:
            count.packets, count.lost = count.packets // 2, count.lost // 2
        return count.packets >= _CREEP_PACKETS and count.rate > self._tried_rate + _CREEP

    def _is_unlikely(self, losses: Losses) -> bool:
        usual = losses.usual
        if not (losses.is_crowded or self.is_policed or losses.lost >= _LONG_RUN):
            return False
        chance = _UNLIKELY_IF_CROWDED if losses.is_crowded else _UNLIKELY
        for count in (losses, self._round):
            scale = min(1.0, _MOST_TESTED_PACKETS / count.packets)
            if usual.chance_of_more_than(math.ceil(count.lost * scale) - 1, math.ceil(count.packets * scale)) < chance:
                return True
        return False
