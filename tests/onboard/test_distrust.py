from onboard.rules.distrust import FIRST_S, LONGEST_S, MOST_OBJECTS, Distrust


def shunned_s(distrust, object_id, from_s):
    return next(second for second in range(10_000) if not distrust.mask(object_id, from_s + second))


def test_a_burst_of_wrong_bytes_is_one_chance_for_each_object():
    distrust = Distrust()
    for number in range(100):
        distrust.note(f"tile {number}", 0, 0)
        distrust.note("film", number, 0)
    assert distrust.mask("film", 1) == (1 << 100) - 1 and distrust.mask("leaflet", 1) == 0
    assert shunned_s(distrust, "tile 99", 0) == shunned_s(distrust, "film", 0) == FIRST_S


def test_each_failed_chance_doubles_the_wait_until_it_is_forgotten():
    distrust, now_s, waits_s = Distrust(), 0, []
    for _ in range(8):
        distrust.note("film", 0, now_s)
        waits_s.append(shunned_s(distrust, "film", now_s))
        now_s += waits_s[-1]
    assert waits_s == [5, 10, 20, 40, 80, 160, 300, 300]
    distrust.note("film", 0, now_s := now_s + 2 * LONGEST_S)
    assert shunned_s(distrust, "film", now_s) == FIRST_S


def test_only_so_many_objects_are_remembered():
    distrust = Distrust()
    for number in range(MOST_OBJECTS + 1):
        distrust.note(str(number), 0, 0)
    assert (distrust.mask("0", 0), distrust.mask("1", 0)) == (0, 1)
