"""The cameras' figures, for Prometheus."""

import time

from prometheus_client.core import GaugeMetricFamily, Metric

from .roster import Roster

_GAUGES = {
    "late": ("late", "1 if it has missed two calls"),
    "last_heard": ("last_heard_timestamp_seconds", "When it last called"),
    "last_picture": ("last_picture_timestamp_seconds", "When its last picture arrived"),
    "waiting": ("pictures_waiting", "Pictures that it has yet to deliver"),
    "failed": ("pictures_failed", "Files and sources that it cannot send"),
    "bytes_used": ("budget_used_bytes", "Bytes spent in this period"),
    "budget_bytes": ("budget_bytes", "Its budget for a period"),
    "free_bytes": ("free_bytes", "Free space on its card"),
}


def camera_metrics(roster: Roster) -> list[Metric]:
    """It blocks."""
    cameras, now = roster.cameras(), time.time()
    gauges = {
        key: GaugeMetricFamily(f"stillwire_camera_{name}", text, labels=["camera"])
        for key, (name, text) in _GAUGES.items()
    }
    releases = GaugeMetricFamily("stillwire_camera_info", "Its release", labels=["camera", "release"])
    for fields in (camera.fields(now) for camera in cameras):
        for key in (key for key in gauges if fields[key] is not None):
            gauges[key].add_metric([fields["name"]], float(fields[key]))
        if fields["release"]:
            releases.add_metric([fields["name"], fields["release"]], 1)
    return [*gauges.values(), releases]
