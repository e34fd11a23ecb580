"""All transfers to one client: one congestion controller, one pace, turns taken fairly. No I/O."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Generic

from ...common.links.udp import BURST_PACKETS, header_bytes
from ...common.system.datagrams import SocketAddress
from ...common.wire.overlap import BULK_REPORT_PACKETS, MOST_AT_ONCE
from ..settings import Settings
from . import markers
from .controller import CongestionController, InFlight, Settled
from .overflow import Verdict
from .pacer import F, Gauge, LinkState, Pacer

_FIXED_BURST_SECONDS = 0.020  # the thesis's pacing
_TIMER_SLACK = 0.002  # timers are this coarse: a burst is so much of the pace, and so much lateness is made up for
_BURST_PAUSE = 0.0005  # however late a timer was, this follows a full burst
_PIECE_HEADER_BYTES = 40  # with what a frame's last, short packet wastes
_LEAST_BURST = 2  # the spacing of a pair gives the client its ceiling
_LONGEST_PAIRED_SECONDS = 2.0  # for a held packet: beyond it, the pause after a pair would look like an outage
_VIDEO_GAIN = 2.0  # frames take only a share of what they are offered
_UNREPORTED_RTTS = 2
_SILENCE_SECONDS, _SILENCE_RTTS, _SILENCE_PACKETS = 1.0, 3, 16


class WindowPacing:
    """For IP networks, which others share and whose rate is unknown."""

    notice_pause = 0.0

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def header_bytes(self, address: SocketAddress) -> int:
        return header_bytes(address)

    def new_pacer(self, first: F, rtt: float, now: float) -> Pacer[F]:
        return WindowPacer(self._settings, first.packet_bytes, rtt, now)


class WindowPacer(Generic[F]):
    def __init__(self, settings: Settings, packet_bytes: int, rtt: float, now: float) -> None:
        self.controller = CongestionController(packet_bytes, rtt, now)
        self._joined: set[F] = set()
        self.timer: float | None = None
        self._fixed, self._most_rate = settings.pacing == "fixed", (settings.rate or math.inf) / 8
        self._turns: deque[F] = deque()
        self._queued: set[F] = set()
        self._bulk: set[F] = set()
        self._paid_until, self._unpaid_bytes = now, 0  # the last burst's place in the schedule, and its size
        self._run_started_at, self._run_packets = -math.inf, 0  # of packets that left back to back
        self._backlog_until = self._overtaken_at = -math.inf

    @property
    def flows(self) -> int:
        return len(self._joined)

    def join(self, flow: F) -> None:
        self._joined.add(flow)
        self.controller.bytes_in_flight += flow.bytes_in_flight

    def offer(self, flow: F, now: float) -> None:
        """After each of its reports, and when its picture is ready."""
        controller, report, packet_bytes = self.controller, flow.latest, flow.packet_bytes
        controller.packet_bytes = max(controller.packet_bytes, packet_bytes)
        controller.crowd = max(0, self.flows - MOST_AT_ONCE)
        if report.gap or report.received:
            controller.ceiling = packet_bytes / report.gap if report.gap else 0.0
        if report.note:
            controller.take_hint(report.note.hint_bytes, report.note.hint_rate, flow.bytes_wanted)
        # What left before the ceiling was known, or under one wrongly remembered, may still be queued.
        backlog = controller.bytes_in_flight - packet_bytes
        if controller.rounds < 2 and controller.ceiling and report.received and not self._fixed:
            self._backlog_until = now - report.idle - controller.path.min_rtt + backlog / controller.ceiling
        else:
            self._backlog_until = -math.inf
        flow.is_even = self._fixed or controller.is_even
        if flow not in self._queued:
            self._queued.add(flow)
            self._turns.append(flow)

    def on_settled(self, settled: Settled, now: float) -> Verdict:
        return self.controller.on_settled(settled, now)

    def on_report(self, flow: F, now: float) -> None:
        """Transfers among others report seldom, and would hold the window with packets that have long arrived."""
        if flow.is_bulk:
            self._bulk.add(flow)
            self._overtaken_at = max(self._overtaken_at, flow.acked_sent_at)
            if size := sum(other.release_before(flow.acked_sent_at) for other in self._bulk):
                self.controller.on_passed(size, now)
        elif 1 < self.flows <= MOST_AT_ONCE and self.controller.bytes_in_flight > self._most_in_flight:
            # So would those whose reports are being lost.
            passed = min(flow.acked_sent_at, now - _UNREPORTED_RTTS * self.controller.path.smoothed_rtt)
            self.controller.bytes_in_flight -= sum(other.release_before(passed) for other in self._joined)

    def on_silence(self, flow: F) -> None:
        """A client that vanished must not keep the window from others at its address."""
        if self.flows > 1:
            self.controller.bytes_in_flight -= flow.release_before(math.inf)

    def withdraw(self, flow: F) -> None:
        self._joined.remove(flow)
        self.controller.bytes_in_flight -= flow.bytes_in_flight
        self._bulk.discard(flow)
        if flow in self._queued:
            self._queued.remove(flow)
            self._turns.remove(flow)

    def overdue_until(self, flow: F, now: float) -> int:
        is_even = self.controller.path.is_timed and not self.controller.queue.has_shown and flow.bytes_wanted < math.inf
        return markers.overdue_until(flow, self.controller.path, self._overtaken_at, is_even, now)

    def owes_marker(self, flow: F, now: float) -> bool:
        controller = self.controller
        has_ended = flow not in self._queued and flow.bytes_wanted < math.inf and not flow.is_bulk
        is_stuck = controller.bytes_in_flight > controller.window + controller.packet_bytes
        is_suspect = (has_ended or is_stuck) and bool(controller.queue.is_crowded or flow.overflowed)
        return markers.is_owed(flow, controller.path, is_suspect, now)

    def gauge(self, flow: F) -> Gauge:
        return partial(self._link_state, flow)

    def _link_state(self, flow: F) -> LinkState:
        controller, path = self.controller, self.controller.path
        rtt = path.min_rtt + (path.aggregation / path.rate if path.rate else 0.0)
        rate = min(controller.ceiling or math.inf, self._most_rate)
        if self._fixed:
            rate = self._rate
        elif controller.queue.is_standing:
            rate = min(rate, path.latest_rate)
        elif path.rate:
            rate = min(rate, _VIDEO_GAIN * path.rate, controller.bound / rtt)
        elif rate < self._most_rate:
            rate = min(rate, controller.window / rtt)
        return LinkState(
            rate / self.flows if rate < math.inf else 0.0,
            rtt,
            flow.flight[0].sent_at if flow.flight else math.inf,
            1 - (flow.overhead + _PIECE_HEADER_BYTES) / flow.packet_bytes,
            self._fixed or not controller.queue.has_varied,
        )

    def silence_allowed(self, flow: F) -> float:
        """A client that gets few packets makes few reports."""
        controller = self.controller
        exchanges = _SILENCE_RTTS * controller.path.smoothed_rtt + _SILENCE_PACKETS * controller.packet_time
        return max(_SILENCE_SECONDS, exchanges) + BURST_PACKETS * self._held_seconds

    def next_burst(self) -> float | None:
        if not self._turns or self.controller.bytes_in_flight > self._most_in_flight:
            return None
        pause = _BURST_PAUSE if self._run_packets >= BURST_PACKETS else -math.inf
        return max(
            self._paid_until + self._unpaid_bytes / self._rate, self._backlog_until, self._run_started_at + pause
        )

    def messages(self, now: float) -> Iterator[tuple[F, bytes]]:
        while (due := self.next_burst()) is not None and due <= now:
            flow, size = self._turns.popleft(), 0
            for message in self._burst(flow, now):
                size += flow.packet_bytes if self._fixed else len(message) + flow.overhead
                yield flow, message
            if size:
                self._paid_until, self._unpaid_bytes = max(due, now - _TIMER_SLACK), size

    def _burst(self, flow: F, now: float) -> Iterator[bytes]:
        controller = self.controller
        if now >= self._run_started_at + _BURST_PAUSE:
            self._run_started_at, self._run_packets = now, 0
        seconds = _FIXED_BURST_SECONDS if self._fixed else _TIMER_SLACK
        packets = max(_LEAST_BURST, round(min(BURST_PACKETS, self._rate * seconds / controller.packet_bytes)))
        if self._held_seconds > _LONGEST_PAIRED_SECONDS:
            packets = 1
        rate = self._rate if self._fixed else min(controller.likely_rate, self._most_rate)
        silent = now - flow.heard_at > self.silence_allowed(flow)
        # What would land after the client's deadline would only be paid for, and hold up its next fetch.
        in_time = (
            flow.seconds_left(now) * rate - max(controller.path.min_rtt * rate, controller.bytes_in_flight)
            if rate and controller.path.is_timed
            else math.inf
        )
        most_in_flight = self._most_in_flight
        for _ in range(min(packets, BURST_PACKETS - self._run_packets)):
            if controller.bytes_in_flight > most_in_flight:
                break
            most = flow.message_bytes if in_time >= flow.packet_bytes else max(0, round(in_time) - flow.overhead)
            if silent or not (message := flow.next_message(now, controller.path.min_rtt, rate, most_bytes=most)):
                self._queued.discard(flow)
                if not self._turns:
                    controller.on_nothing_to_send()
                if not silent and not (flow.is_bulk and self._turns):  # the next flow's packets serve as markers
                    yield from markers.behind_the_tail(flow, controller.path, rate, now)
                return
            self._run_packets += 1
            in_time -= len(message) + flow.overhead
            sequence, _, size, _ = flow.flight[-1]
            flow.flight[-1] = InFlight(sequence, now, size, controller.on_sent(size, now))
            yield message
        if flow.is_bulk and 0 < flow.unreported < BULK_REPORT_PACKETS:  # so that reports come evenly
            self._turns.appendleft(flow)
        else:
            self._turns.append(flow)

    @property
    def _held_seconds(self) -> float:
        """For each packet, at the sender's own limit."""
        return self.controller.packet_bytes / self._most_rate

    @property
    def _rate(self) -> float:
        fixed_rate = BURST_PACKETS * self.controller.packet_bytes / _FIXED_BURST_SECONDS
        return min(fixed_rate if self._fixed else self.controller.pacing_rate, self._most_rate)

    @property
    def _most_in_flight(self) -> float:
        """With which there is still room for a packet."""
        held = BULK_REPORT_PACKETS * bool(self._bulk)  # by the client, until they are worth a report
        return math.inf if self._fixed else self.controller.window + (held - 1) * self.controller.packet_bytes
