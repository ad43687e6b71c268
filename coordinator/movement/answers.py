"""What an aircraft's report says of the orders that it has been sent. No I/O."""

from coordinator.movement.records import Record, Sent
from skycache.protocol.reports import FlightStatus


def follow(record: Record, flight: FlightStatus, boot: str, *, has_lapsed: bool) -> Sent | None:
    """Bring the record up to date. Gives the order that has just been refused, or has failed."""
    _follow_the_offer(record, flight)
    sent, last, result, failed = record.sent, record.sent or record.standing, flight.order, None
    if sent and result and result.number >= sent.number and result.outcome == "accepted":
        if record.standing and record.standing.route and record.standing.route != sent.route:
            record.former = [*record.former[-3:], record.standing.route]
        record.standing, record.sent, record.problem, record.refusals = sent, None, "", 0
    elif result and result.outcome != "accepted" and last and result.number >= last.number:
        record.problem, record.refusals = f"last order {result.outcome}: {result.reason}", record.refusals + 1
        if sent and sent.undo and not flight.awaits_pilot:  # or it would be flown when nobody expects it
            record.paused_by, record.sent_to = sent.undo
        if not sent and record.standing:  # it failed in flight, and is on its way home along the same lines
            record.standing = record.standing.model_copy(update={"action": "return", "number": result.number + 1})
        record.sent, failed = None, last
    elif sent and (boot != sent.boot or has_lapsed):
        record.sent = None
    _follow_the_state(record, flight)
    return failed


def _follow_the_state(record: Record, flight: FlightStatus) -> None:
    if flight.state != "overridden" or not flight.airborne:
        record.abandoned = None
    elif record.standing:
        record.abandoned = record.standing.route
    if not record.sent and flight.state in ("grounded", "overridden"):
        record.standing = None
        record.approval = None if flight.state == "overridden" else record.approval
    if not flight.is_joining:
        record.former = []


def _follow_the_offer(record: Record, flight: FlightStatus) -> None:
    """An order that was refused may be taken up later, when a pilot hands the aircraft over."""
    offered, result = record.offered, flight.order
    if not offered or not result or result.number < offered.number:
        return
    is_flown = flight.state in ("flying", "returning")
    if result.number > offered.number or not (is_flown or flight.awaits_pilot):
        record.offered = None
    elif is_flown and result.outcome == "accepted" and not record.standing:
        record.standing, record.problem, record.refusals = offered, "", 0
