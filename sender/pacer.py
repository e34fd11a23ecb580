"""All transfers to one client: one congestion controller, one pace, turns taken fairly. No I/O."""

import math
from collections import deque
from collections.abc import Iterator

from ..common.links.udp import BURST_PACKETS
from ..common.wire.overlap import BULK_REPORT_PACKETS
from .congestion import BURST_INTERVAL, CongestionController
from .live import LinkState
from .settings import Settings
from .transfer import Transfer

_TIMER_SLACK = 0.002  # timers are this coarse, so so much lateness is made up for
_BURST_PAUSE = 0.0005  # however late a timer was, this follows a full burst
_PIECE_HEADER_BYTES = 40  # with what a frame's last, short packet wastes
_LEAST_BURST = 2  # the spacing of a pair tells the client the link's rate
_LONGEST_PAIRED_SECONDS = 2.0  # for a held packet: beyond it, the pause after a pair would look like an outage


class Pacer:
    marks_turns = False

    def __init__(self, settings: Settings, packet_bytes: int, rtt: float, known_route: bool, now: float) -> None:
        self.controller = CongestionController(packet_bytes, rtt, known_route, now)
        self.transfers = 0
        self.timer: float | None = None
        self._fixed, self._most_rate = settings.pacing == "fixed", (settings.rate or math.inf) / 8
        self._turns: deque[Transfer] = deque()
        self._queued: set[Transfer] = set()
        self._bulk: set[Transfer] = set()
        self._paid_until, self._unpaid_bytes = now, 0  # the last burst's place in the schedule, and its size
        self._run_started_at, self._run_packets = -math.inf, 0  # of packets that left back to back
        self._backlog_until = -math.inf

    def offer(self, transfer: Transfer, now: float) -> None:
        """After each of its reports, and when its picture is ready."""
        controller, report, packet_bytes = self.controller, transfer.latest, transfer.packet_bytes
        controller.packet_bytes = max(controller.packet_bytes, packet_bytes)
        if report.gap or report.received:
            controller.link_rate = packet_bytes / report.gap if report.gap else 0.0
        # What left before the link's rate was known, or at a rate wrongly remembered, may still be queued.
        backlog = controller.bytes_in_flight - packet_bytes
        if not controller.rounds and controller.link_rate and report.received and not self._fixed:
            self._backlog_until = now - report.idle - controller.rtt.minimum + backlog / controller.link_rate
        else:
            self._backlog_until = -math.inf
        if transfer not in self._queued:
            self._queued.add(transfer)
            self._turns.append(transfer)

    def on_report(self, transfer: Transfer) -> None:
        """Transfers among others report seldom, and would hold the window with packets that have long arrived."""
        if transfer.is_bulk:
            self._bulk.add(transfer)
            for other in self._bulk:
                other.release_before(transfer.acked_sent_at, self.controller)

    def withdraw(self, transfer: Transfer) -> None:
        self._bulk.discard(transfer)
        if transfer in self._queued:
            self._queued.remove(transfer)
            self._turns.remove(transfer)

    def link_state(self, transfer: Transfer) -> LinkState:
        """One transfer's share of it."""
        controller = self.controller
        sustained = controller.congestion_window / controller.rtt.smoothed if controller.rounds else math.inf
        rate = min(controller.link_rate, sustained, self._most_rate) if not self._fixed else self._rate
        rate = (rate or self._most_rate) / self.transfers
        return LinkState(
            rate if rate < math.inf else 0.0,
            controller.rtt.minimum,
            transfer.flight[0].sent_at if transfer.flight else math.inf,
            1 - (transfer.overhead + _PIECE_HEADER_BYTES) / transfer.packet_bytes,
        )

    def silence_allowed(self, transfer: Transfer) -> float:
        """A client that gets few packets makes few reports."""
        return transfer.silence_allowed(self.controller) + BURST_PACKETS * self._held_seconds

    def next_burst(self) -> float | None:
        """When to call `messages` again. None while only feedback can change anything."""
        if not self._turns or not self._has_room():
            return None
        pause = _BURST_PAUSE if self._run_packets >= BURST_PACKETS else -math.inf
        return max(
            self._paid_until + self._unpaid_bytes / self._rate, self._backlog_until, self._run_started_at + pause
        )

    def messages(self, now: float) -> Iterator[tuple[Transfer, bytes]]:
        """What to send now."""
        while (due := self.next_burst()) is not None and due <= now:
            transfer, size = self._turns.popleft(), 0
            for message in self._burst(transfer, now):
                size += transfer.packet_bytes if self._fixed else len(message) + transfer.overhead
                yield transfer, message
            if size:
                self._paid_until, self._unpaid_bytes = max(due, now - _TIMER_SLACK), size

    def _burst(self, transfer: Transfer, now: float) -> Iterator[bytes]:
        controller = self.controller
        if now >= self._run_started_at + _BURST_PAUSE:
            self._run_started_at, self._run_packets = now, 0
        packets = max(_LEAST_BURST, round(min(BURST_PACKETS, self._rate * BURST_INTERVAL / controller.packet_bytes)))
        if self._held_seconds > _LONGEST_PAIRED_SECONDS:
            packets = 1
        rate = self._rate if controller.link_rate or self._fixed else 0.0
        silent = now - transfer.heard_at > self.silence_allowed(transfer)
        # What would land after the client's deadline would only be paid for, and hold up its next fetch.
        in_time = (
            (transfer.seconds_left(now) - controller.rtt.minimum) * rate
            if rate and controller.rtt.measured
            else math.inf
        )
        for _ in range(min(packets, BURST_PACKETS - self._run_packets)):
            if not self._has_room():
                break
            most = (
                transfer.message_bytes
                if in_time >= transfer.packet_bytes
                else max(0, round(in_time) - transfer.overhead)
            )
            if silent or not (message := transfer.next_message(now, controller.rtt.minimum, rate, most_bytes=most)):
                self._queued.discard(transfer)
                if not silent and (marker := transfer.tail_marker(controller.packet_time)):
                    yield marker
                return
            self._run_packets += 1
            in_time -= len(message) + transfer.overhead
            controller.on_packet_sent(len(message) + transfer.overhead)
            yield message
        controller.on_more_to_send()
        if transfer.is_bulk and 0 < transfer.unreported < BULK_REPORT_PACKETS:  # so that reports come evenly
            self._turns.appendleft(transfer)
        else:
            self._turns.append(transfer)

    @property
    def _held_seconds(self) -> float:
        """For each packet, at the sender's own limit."""
        return self.controller.packet_bytes / self._most_rate

    @property
    def _rate(self) -> float:
        fixed_rate = BURST_PACKETS * self.controller.packet_bytes / BURST_INTERVAL
        return min(fixed_rate if self._fixed else self.controller.pacing_rate, self._most_rate)

    def _has_room(self) -> bool:
        controller = self.controller
        held = BULK_REPORT_PACKETS * bool(self._bulk)  # by the client, until they are worth a report
        return (
            self._fixed
            or controller.bytes_in_flight + (1 - held) * controller.packet_bytes <= controller.congestion_window
        )
