"""The coordinator's figures, and those of every node as its last report had them."""

from collections.abc import Callable, Iterator

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from coordinator.service.leader import Coordinator, now_s

# Only these are passed on, so that no node can add series of its own choosing.
_COUNTERS = (
    *(
        "requests",
        "sent_bytes",
        "uplink_bytes",
        "peer_bytes",
        "ferry_wait_seconds",
        "broken_replies",
        "dropped_clients",
    ),
    *("corrupt_segments", "evictions", "expiries", "store_write_errors", "refused_orders"),
)
_BY_SOURCE = ("requests", "sent_bytes")
_SOURCES = ("local", "peer", "ferry", "origin", "none")
_GAUGES = {
    "report_age_seconds": "How old the node's latest news is",
    "lost": "1 if it has been silent for longer than its timetable explains",
    "store_used_bytes": "As reported",
    "store_capacity_bytes": "As reported",
    "library_faulty": "1 while its library is missing, empty or unreadable",
    "store_writable": "As reported",
    "store_unreadable_files": "As reported",
    "unfinished_upload_bytes": "Master copies that no listing names",
    "left_out_objects": "Pinned, urgent or planned objects that its store or its plan has no room for",
    "users": "As reported",
    "user_limit": "As reported",
    "wants": "As reported",
    "lacking_objects": "Objects of its plan that it does not hold yet",
    "battery_ratio": "As reported",
    "flight_overridden": "As reported",
}


class FleetCollector(Collector):
    def __init__(self, leader: Callable[[], Coordinator | None]) -> None:
        self._leader = leader

    def collect(self) -> Iterator[Metric]:
        coordinator = self._leader()
        yield GaugeMetricFamily(
            "skycache_coordinator_leading", "1 on the coordinator that gives plans", int(coordinator is not None)
        )
        if coordinator:
            yield from self._own(coordinator)
            yield from self._carried(coordinator)

    @staticmethod
    def _own(coordinator: Coordinator) -> Iterator[Metric]:
        proposals = sum(each.proposal is not None for each in coordinator.dispatch.controller.records.aircraft.values())
        yield GaugeMetricFamily("skycache_planning_seconds", "How long the latest plan took", coordinator.planning_s)
        yield CounterMetricFamily(
            "skycache_plans_issued", "Plans signed since this coordinator began to lead", coordinator.plans_issued
        )
        missing = len(coordinator.world.unmastered) if coordinator.world else 0
        yield GaugeMetricFamily("skycache_missing_masters", "Published files that no ground node holds whole", missing)
        yield GaugeMetricFamily("skycache_moves_awaiting_approval", "Moves that wait for an operator", proposals)
        yield GaugeMetricFamily(
            "skycache_rejected_envelopes",
            "Envelopes with a wrong signature since the start",
            coordinator.mailbag.rejected,
        )

    @staticmethod
    def _carried(coordinator: Coordinator) -> Iterator[Metric]:
        gauges = {
            name: GaugeMetricFamily(f"skycache_node_{name}", text, labels=["node"]) for name, text in _GAUGES.items()
        }
        counters = {
            name: CounterMetricFamily(
                f"skycache_node_{name}", "As reported", labels=["node", "source"][: 1 + (name in _BY_SOURCE)]
            )
            for name in _COUNTERS
        }
        left_out = coordinator.dispatch.decision.left_out if coordinator.dispatch.decision else {}
        for station in coordinator.stations():
            node = coordinator.fleet[station.name]
            if not (status := node.status):
                continue
            battery = status.flight.battery_percent if status.flight else None
            values = {
                "report_age_seconds": node.age_s(now_s()),
                "lost": coordinator.dispatch.is_lost(station, now_s()),
                "store_used_bytes": status.used_bytes,
                "store_capacity_bytes": status.capacity_bytes,
                "store_writable": 1 - status.figures.get("store_faulty", 0),
                "library_faulty": status.figures.get("library_faulty", 0),
                "store_unreadable_files": status.unreadable_files,
                "unfinished_upload_bytes": sum(each.size_bytes for each in status.unfinished),
                "left_out_objects": left_out.get(node.name, 0) + coordinator.plan_writer.cut.get(node.name, 0),
                "users": status.users,
                "user_limit": status.user_limit,
                "wants": len(node.wants),
                "lacking_objects": coordinator.progress.get(node.name, (0, 0))[1],
                "battery_ratio": battery and battery / 100,
                "flight_overridden": status.flight and status.flight.state == "overridden",
            }
            for name, value in values.items():
                if isinstance(value, float | int):
                    gauges[name].add_metric([node.name], value)
            for name, family in counters.items():
                for source in _SOURCES if name in _BY_SOURCE else ("",):
                    family.add_metric(
                        [node.name, source][: 1 + bool(source)],
                        status.figures.get(f"{name}_total:{source}".rstrip(":"), 0),
                    )
        yield from (*gauges.values(), *counters.values())
