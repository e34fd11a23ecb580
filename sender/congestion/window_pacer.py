"""All transfers to one client: one congestion controller, one pace, turns taken fairly. No I/O."""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Generic

from ...common.links.udp import BURST_PACKETS, header_bytes
from ...common.system.datagrams import SocketAddress
from ...common.wire.overlap import BULK_REPORT_PACKETS
from ..settings import Settings
from .controller import BURST_INTERVAL, CongestionController
from .pacer import F, Gauge, LinkState, Pacer

_TIMER_SLACK = 0.002  # timers are this coarse, so so much lateness is made up for
_BURST_PAUSE = 0.0005  # however late a timer was, this follows a full burst
_PIECE_HEADER_BYTES = 40  # with what a frame's last, short packet wastes
_LEAST_BURST = 2  # the spacing of a pair tells the client the link's rate
_LONGEST_PAIRED_SECONDS = 2.0  # for a held packet: beyond it, the pause after a pair would look like an outage


class WindowPacing:
    """For IP networks, which others share and whose rate is unknown."""

    notice_pause = 0.0

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def header_bytes(self, address: SocketAddress) -> int:
        return header_bytes(address)

    def new_pacer(self, first: F, rtt: float, known_route: bool, now: float) -> Pacer[F]:
        return WindowPacer(self._settings, first.packet_bytes, rtt, known_route, now)


class WindowPacer(Generic[F]):
    def __init__(self, settings: Settings, packet_bytes: int, rtt: float, known_route: bool, now: float) -> None:
        self.controller = CongestionController(packet_bytes, rtt, known_route, now)
        self.flows = 0
        self.timer: float | None = None
        self._fixed, self._most_rate = settings.pacing == "fixed", (settings.rate or math.inf) / 8
        self._turns: deque[F] = deque()
        self._queued: set[F] = set()
        self._bulk: set[F] = set()
        self._paid_until, self._unpaid_bytes = now, 0  # the last burst's place in the schedule, and its size
        self._run_started_at, self._run_packets = -math.inf, 0  # of packets that left back to back
        self._backlog_until = -math.inf

    def offer(self, flow: F, now: float) -> None:
        """After each of its reports, and when its picture is ready."""
        controller, report, packet_bytes = self.controller, flow.latest, flow.packet_bytes
        controller.packet_bytes = max(controller.packet_bytes, packet_bytes)
        if report.gap or report.received:
            controller.link_rate = packet_bytes / report.gap if report.gap else 0.0
        # What left before the link's rate was known, or at a rate wrongly remembered, may still be queued.
        backlog = controller.bytes_in_flight - packet_bytes
        if not controller.rounds and controller.link_rate and report.received and not self._fixed:
            self._backlog_until = now - report.idle - controller.rtt.minimum + backlog / controller.link_rate
        else:
            self._backlog_until = -math.inf
        if flow not in self._queued:
            self._queued.add(flow)
            self._turns.append(flow)

    def on_report(self, flow: F) -> None:
        """Transfers among others report seldom, and would hold the window with packets that have long arrived."""
        if flow.is_bulk:
            self._bulk.add(flow)
            for other in self._bulk:
                other.release_before(flow.acked_sent_at, self.controller)

    def withdraw(self, flow: F) -> None:
        self._bulk.discard(flow)
        if flow in self._queued:
            self._queued.remove(flow)
            self._turns.remove(flow)

    def overdue_until(self, flow: F, now: float) -> int:
        return flow.overdue_until(self.controller, now)

    def owes_marker(self, flow: F) -> bool:
        return flow.is_quiet and flow.is_worth_marking

    def gauge(self, flow: F) -> Gauge:
        return partial(self._link_state, flow)

    def _link_state(self, flow: F) -> LinkState:
        controller = self.controller
        sustained = controller.congestion_window / controller.rtt.smoothed if controller.rounds else math.inf
        rate = min(controller.link_rate, sustained, self._most_rate) if not self._fixed else self._rate
        rate = (rate or self._most_rate) / self.flows
        return LinkState(
            rate if rate < math.inf else 0.0,
            controller.rtt.minimum,
            flow.flight[0].sent_at if flow.flight else math.inf,
            1 - (flow.overhead + _PIECE_HEADER_BYTES) / flow.packet_bytes,
        )

    def silence_allowed(self, flow: F) -> float:
        """A client that gets few packets makes few reports."""
        return flow.silence_allowed(self.controller) + BURST_PACKETS * self._held_seconds

    def next_burst(self) -> float | None:
        if not self._turns or not self._has_room():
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
        packets = max(_LEAST_BURST, round(min(BURST_PACKETS, self._rate * BURST_INTERVAL / controller.packet_bytes)))
        if self._held_seconds > _LONGEST_PAIRED_SECONDS:
            packets = 1
        rate = self._rate if controller.link_rate or self._fixed else 0.0
        silent = now - flow.heard_at > self.silence_allowed(flow)
        # What would land after the client's deadline would only be paid for, and hold up its next fetch.
        in_time = (
            (flow.seconds_left(now) - controller.rtt.minimum) * rate if rate and controller.rtt.measured else math.inf
        )
        for _ in range(min(packets, BURST_PACKETS - self._run_packets)):
            if not self._has_room():
                break
            most = flow.message_bytes if in_time >= flow.packet_bytes else max(0, round(in_time) - flow.overhead)
            if silent or not (message := flow.next_message(now, controller.rtt.minimum, rate, most_bytes=most)):
                self._queued.discard(flow)
                if not silent and (marker := flow.tail_marker(controller.packet_time)):
                    yield marker
                return
            self._run_packets += 1
            in_time -= len(message) + flow.overhead
            controller.on_packet_sent(len(message) + flow.overhead)
            yield message
        controller.on_more_to_send()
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
        fixed_rate = BURST_PACKETS * self.controller.packet_bytes / BURST_INTERVAL
        return min(fixed_rate if self._fixed else self.controller.pacing_rate, self._most_rate)

    def _has_room(self) -> bool:
        controller = self.controller
        held = BULK_REPORT_PACKETS * bool(self._bulk)  # by the client, until they are worth a report
        return (
            self._fixed
            or controller.bytes_in_flight + (1 - held) * controller.packet_bytes <= controller.congestion_window
        )
