"""Reading PX4's events, from recordings of the real thing."""

import pytest

from onboard.flight.events import EVENT, Events
from onboard.flight.link import frames_in, new_parser


@pytest.fixture(params=["px4-v1.15.4-flight", "px4-dev-2026-02-flight"])
def frames(shared, request):
    data, frames, at = (shared / f"px4/{request.param}.tlog").read_bytes(), [], 8
    while at < len(data):
        frames.append(data[at : at + data[at + 1] + (12 if data[at] == 0xFD else 8)])
        at += len(frames[-1]) + 8
    return [frame for frame in frames if frames_in(new_parser(), frame)[0].get_type() == EVENT]


def test_real_events_are_understood(frames):
    events, problems = Events(), set()
    for frame in frames:
        events.hear(EVENT, frame, 0)
        problems.add(events.problems())
    assert events.why_dropped(0) == "a waypoint is outside the autopilot's fence" and events.saw_sticks_move(0)
    assert any("it has no valid position" in each for each in problems) and events.problems() == ""


def test_one_that_is_damaged_counts_as_lost_and_is_asked_for(frames):
    events, (first, second, third) = Events(), frames[-3:]
    for frame in (first, second[:12] + bytes([second[12] ^ 1]) + second[13:], third):
        events.hear(EVENT, frame, 0)
    assert events.request(1, 191, 0)[10:14] == second[18:20] * 2
    events.hear(EVENT, second, 0)
    assert events.request(1, 191, 0) == b""
