"""Why the gate has lost control, in words for the operator, with PX4's own reason where it gave one. No I/O."""

from typing import Literal, NamedTuple

from onboard.flight.events import Events

EVENTS_EARLY_S = 3  # an event comes before the heartbeat that shows what it tells of...
EVENTS_LATE_S = 4  # ...unless it was lost, and has to be asked for


class Loss(NamedTuple):
    kind: Literal["failsafe", "mode", "disarmed", "piloted"]
    mode_name: str
    seen_s: float

    def reason(self, events: Events) -> str:
        since_s = self.seen_s - EVENTS_EARLY_S
        if self.kind == "failsafe":
            return ": ".join(filter(None, (f"a failsafe began, in {self.mode_name}", events.why_failsafe(since_s))))
        if self.kind == "disarmed":
            return " by ".join(filter(None, ("the aircraft was disarmed", events.disarmed_by(since_s))))
        if self.kind == "piloted":
            return "the pilot is flying"
        if events.saw_sticks_move(since_s):
            return "the pilot moved the sticks"
        if self.mode_name == "Hold" and (why := events.why_dropped(since_s)):
            return dropped(why)
        return f"the pilot selected {self.mode_name}"


def dropped(why: str) -> str:
    return f"the autopilot dropped its mission: {why}"
