"""Prometheus metrics and the health check."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ...common.links.address import Endpoint
from ...common.links.http import NOT_FOUND, HttpServer, Request, Response, serve_http
from .daemon import Daemon

_COUNTERS = {
    "datagrams_received": "UDP datagrams received",
    "datagrams_sent": "UDP datagrams sent",
    "bytes_sent": "Bytes sent over UDP and TCP",
    "junk_datagrams": "Datagrams dropped as damaged, foreign, forged or replayed",
    "send_errors": "Datagrams that the system refused to send",
    "transfers_started": "Transfers admitted",
    "transfers_finished": "Transfers that the client ended",
    "transfers_abandoned": "Transfers dropped because the client fell silent",
    "refusals": "Requests refused",
    "cache_hits": "Transfers served from the cache",
    "pictures_coded": "Pictures coded",
}


class _DaemonCollector(Collector):
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.others: Iterable[Metric] = ()

    def collect(self) -> Iterator[Metric]:
        daemon = self._daemon
        counts = daemon.core.counts + daemon.resolver.counts
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(f"stillwire_{name}", text, counts[name])
        for name, text, value in (
            ("transfers", "Transfers running", daemon.core.admission.transfers.overall),
            ("connections", "TCP connections open", daemon.tcp.connections.overall),
            ("jobs", "Coding jobs running or queued", len(daemon.resolver.jobs)),
            ("videos", "Live video streams", daemon.resolver.video.streams.overall),
            ("cache_bytes", "Bytes in the cache", daemon.resolver.cache.size),
        ):
            yield GaugeMetricFamily(f"stillwire_{name}", text, value)
        yield from self.others


async def serve_metrics(daemon: Daemon, endpoint: Endpoint, others: Callable[[], list[Metric]] = list) -> HttpServer:
    """`others` may block."""
    registry = CollectorRegistry()
    registry.register(collector := _DaemonCollector(daemon))
    ProcessCollector(registry=registry)

    async def respond(request: Request) -> Response:
        if request.path == "/metrics":
            collector.others = await asyncio.to_thread(others)
            return Response(generate_latest(registry), CONTENT_TYPE_LATEST)
        if request.path != "/health":
            return NOT_FOUND
        if daemon.core.admission.draining:
            return Response(b"draining\n", status=HTTPStatus.SERVICE_UNAVAILABLE)
        return Response(b"ok\n")

    return await serve_http(endpoint, respond)
