"""When the card is written to."""

from onboard.store.thrift import LAZY_S, SOON_S, Thrift


def test_a_write_is_lazy_until_it_is_hurried_or_pressed():
    (thrift := Thrift(0)).wrote(0)
    assert thrift.due_s == LAZY_S
    thrift.hurry(100), thrift.hurry(105)
    assert thrift.due_s == 100 + SOON_S
    thrift.press(101), thrift.press(108)
    assert thrift.due_s == 101


def test_endless_hurry_gets_a_burst_and_then_one_write_in_three_minutes_but_pressing_never_waits():
    thrift, writes_s = Thrift(0), []
    for now_s in range(7200):
        thrift.hurry(now_s)
        if now_s >= thrift.due_s:
            thrift.wrote(now_s), writes_s.append(now_s)
    assert writes_s[19] < 21 * (SOON_S + 1) and writes_s[-1] - writes_s[-11] == 1800
    thrift.press()
    assert thrift.due_s <= 7200
