from random import Random

import pytest

from idnc_net.protocol.sender.least import Least


@pytest.mark.parametrize("slots", [12, 36, 100])
def test_it_agrees_with_a_scan_and_stays_small_while_one_receiver_stands_still(slots):
    random, least, values = Random(1), Least(), {0: 500}
    least.put(0, 500)
    for step in range(3000):
        slot = random.randrange(1, slots)
        if slot in values and random.random() < 0.1:
            least.forget(slot)
            del values[slot]
        else:
            values[slot] = step + random.randrange(20)
            least.put(slot, values[slot])
        assert least.get() == min(values.values())
        assert len(least._heap) <= 4 * slots
