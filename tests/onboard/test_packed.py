"""The packed table, against a dict."""

import random

from onboard.store.packed import Packed


def test_it_agrees_with_a_dict_though_its_fields_look_like_ids():
    chance, table, model = random.Random(1), Packed("16sI"), {}
    keys = ["0" * 16, "000" + "1" * 13, "abc" + "0" * 13, "f" * 16]
    ids = [key + version for key in keys for version in keys]
    for number in range(2000):
        object_id = chance.choice(ids)
        if chance.random() < 0.5:
            model[object_id] = bytes.fromhex(chance.choice(ids)), number
            table.put(object_id, *model[object_id])
        else:
            assert table.pop(object_id) == model.pop(object_id, None)
        assert (len(table), dict(iter(table))) == (len(model), model)
        other = chance.choice(ids)
        assert table.get(other) == model.get(other)
        assert sorted(table.ids_of(other[:16])) == sorted(each for each in model if each[:16] == other[:16])


def test_rows_can_be_taken_out_while_it_is_gone_through():
    table, ids = Packed(""), [f"{number % 3:03x}{number:029x}" for number in range(30)]
    for object_id in ids:
        table.put(object_id)
    assert sorted(object_id for object_id, _ in table if table.pop(object_id) == ()) == sorted(ids)
    assert len(table) == 0
