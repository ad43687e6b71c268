"""Every figure that a node exports, with what it means."""

import bisect
import itertools
from collections.abc import Callable, Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

SOURCES = ("local", "peer", "ferry", "origin", "none")
FIRST_BYTE_BOUNDS_S = (0.001, 0.01, 0.05, 0.25, 1, 5, 30, 120, 600)


class Traffic:
    """Counted on every request, so in plain numbers: the library's own take a lock each."""

    __slots__ = ("first_byte_counts", "first_byte_s", "sent_bytes")

    def __init__(self) -> None:
        self.sent_bytes = 0
        self.first_byte_s = 0.0
        self.first_byte_counts = [0] * (len(FIRST_BYTE_BOUNDS_S) + 1)

    def answered(self, after_s: float) -> None:
        self.first_byte_s += after_s
        self.first_byte_counts[bisect.bisect_left(FIRST_BYTE_BOUNDS_S, after_s)] += 1

    @property
    def requests(self) -> int:
        return sum(self.first_byte_counts)


class Metrics(Collector):
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.traffic = {source: Traffic() for source in SOURCES}
        self.bytes_by_class: Callable[[], dict[str, int]] = dict
        self.library_files: Callable[[], dict[str, int]] = dict
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(namespace="skycache", registry=self.registry)
        self._carried: dict[str, Counter | Gauge] = {}

        self.broken_replies = self._counter("broken_replies", "Replies cut short because a source failed")
        self.dropped_clients = self._counter("dropped_clients", "Connections closed by a deadline or a cap")
        self.ferry_wait_s = self._counter("ferry_wait_seconds", "Time that requests spent waiting for a ferry")
        self.uplink_bytes = self._counter("uplink_bytes", "Bytes to and from origins and metered peers")
        self.peer_bytes = self._counter("peer_bytes", "Segment bytes received from peers")
        self.corrupt_segments = self._counter("corrupt_segments", "Segments dropped for a wrong hash")
        self.evictions = self._counter("evictions", "Segments removed for room before their timer ran out")
        self.expiries = self._counter("expiries", "Segments removed after their timer ran out")
        self.write_errors = self._counter("store_write_errors", "Writes that the disk refused")
        self.refused_orders = self._counter("refused_orders", "Orders that the flight gate refused, or that failed")

        self.capacity_bytes = self._gauge("store_capacity_bytes", "The store's quota")
        self.used_bytes = self._gauge("store_used_bytes", "Disk blocks that content takes up")
        self.objects = self._gauge("store_objects", "Objects held, whole or in part")
        self.writable = self._gauge("store_writable", "0 while the disk is full or read-only")
        self.unreadable_files = self._gauge("store_unreadable_files", "Segments that are kept, but cannot be read")
        self.library_faulty = self._gauge("library_faulty", "1 while the library is missing, empty or unreadable")
        self.uplink_left_bytes = self._gauge("uplink_left_bytes", "What is left of this period's budget")
        self.connections = self._gauge("connections", "Open connections on the user port")
        self.users = self._gauge("users", "Clients seen in the last five minutes")
        self.user_limit = self._gauge("user_limit", "Clients that the node's radio can take")
        self.wants = self._gauge("wants", "Things that residents asked for and have not got")
        self.peers = self._gauge("peers_in_reach", "Peers that answer")
        self.plan_number = self._gauge("plan_number", "The plan being followed")
        self.rejected_envelopes = self._gauge("rejected_envelopes", "Envelopes with a wrong signature since the start")
        self.dropped_reports = self._gauge("dropped_reports", "Others' reports that there was no room to carry")
        self.dropped_wants = self._gauge("dropped_wants", "Wants that gave way to others since the start")
        self.battery_ratio = self._gauge("battery_ratio", "The aircraft's battery, from 0 to 1; NaN if unknown")
        self.flight_overridden = self._gauge("flight_overridden", "1 while a pilot or a failsafe has control")
        self.battery_ratio.set(float("nan"))

    def _counter(self, name: str, meaning: str) -> Counter:
        counter = self._carried[f"{name}_total"] = Counter(f"skycache_{name}_total", meaning, registry=self.registry)
        return counter

    def _gauge(self, name: str, meaning: str) -> Gauge:
        return Gauge(f"skycache_{name}", meaning, registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        by = ["source"]
        requests = CounterMetricFamily(
            "skycache_requests", "Requests for content; source none means refused", labels=by
        )
        sent = CounterMetricFamily("skycache_sent_bytes", "Bytes sent to residents in finished replies", labels=by)
        first_byte = HistogramMetricFamily("skycache_first_byte_seconds", "From a request to its first byte", labels=by)
        for source, traffic in self.traffic.items():
            requests.add_metric([source], traffic.requests)
            sent.add_metric([source], traffic.sent_bytes)
            bounds = (*(str(float(bound)) for bound in FIRST_BYTE_BOUNDS_S), "+Inf")
            buckets = list(zip(bounds, itertools.accumulate(traffic.first_byte_counts), strict=True))
            first_byte.add_metric([source], buckets, traffic.first_byte_s)
        ratio = GaugeMetricFamily("skycache_hit_ratio", "Share served with no uplink since the start", labels=["by"])
        for unit, totals in (("requests", requests), ("bytes", sent)):
            values = [sample.value for sample in totals.samples]
            ratio.add_metric([unit], sum(values[:3]) / sum(values) if any(values) else float("nan"))
        stored = GaugeMetricFamily("skycache_store_bytes", "Stored content, by why it is kept", labels=["class"])
        for name, size_bytes in self.bytes_by_class().items():
            stored.add_metric([name], size_bytes)
        library = GaugeMetricFamily("skycache_library_files", "Files in the library folder, by state", labels=["state"])
        for state, count in self.library_files().items():
            library.add_metric([state], count)
        yield from (requests, sent, first_byte, ratio, stored, library)

    def figures(self) -> dict[str, float]:
        """What travels in reports, for nodes that Prometheus cannot reach. Zeros are left out."""
        figures = {f"requests_total:{source}": float(traffic.requests) for source, traffic in self.traffic.items()}
        figures |= {f"sent_bytes_total:{source}": traffic.sent_bytes for source, traffic in self.traffic.items()}
        figures |= {name: next(iter(metric.collect())).samples[0].value for name, metric in self._carried.items()}
        figures["store_faulty"] = 1 - next(iter(self.writable.collect())).samples[0].value
        for name in ("dropped_reports", "dropped_wants", "library_faulty"):
            figures[name] = next(iter(getattr(self, name).collect())).samples[0].value
        return {name: round(value) for name, value in figures.items() if value}
