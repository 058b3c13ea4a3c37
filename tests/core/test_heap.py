"""A falling h_max evicts retained processes from the heap's top, and only those beyond it."""

import numpy as np
import pytest

from bmhstream import StreamingSketch


def sketch_of(*bags):
    sketch = StreamingSketch()
    for bag in bags:
        sketch.update(bag)
    return sketch


def drained(bag):
    """A sketch that has a signature and retains nothing, so that merging it lowers h_max."""
    sketch = sketch_of(bag)
    sketch.signature()
    assert sketch.retained == 0
    return sketch


def test_the_heap_empties_as_h_max_falls(each_backend):
    bag = dict(enumerate(np.logspace(0, 4, 100)))
    sketch, retained = sketch_of(bag), []
    for weight in np.logspace(1, 10, 10):
        heavy = dict.fromkeys(range(1000, 1200), weight)
        sketch.merge(drained(heavy))
        retained.append(sketch.retained)
        assert sketch.copy() == sketch_of(bag, heavy)
    assert retained == sorted(retained, reverse=True)
    assert len(set(retained)) > 3
    assert retained[-1] == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_process_whose_weight_rose_in_the_heap_is_judged_anew(each_backend, seed):
    light = dict.fromkeys(range(100 * seed, 100 * seed + 50), 1.0)
    risen, heavy = dict.fromkeys(light, 1e6), dict.fromkeys(range(1000, 1200), 1e6)
    sketch = sketch_of(light)
    sketch.signature()
    assert sketch.retained == 50
    sketch.update(risen)
    assert sketch.retained == 50  # repeats are folded
    sketch.merge(drained(heavy))
    assert sketch == sketch_of(risen, heavy)


def test_a_small_bag_is_saved_whole_however_light_its_elements(each_backend):
    early, late = {0: 1e6, 1: 1e-9, 2: 1e-9}, {3: 1e-9, 4: 1e6}
    sketch = sketch_of(early)
    sketch.signature()
    assert sketch.retained == 1
    sketch.update(late)
    assert sketch.retained == 2
    sketch.signature()
    assert sketch.to_bytes() == sketch_of(early, late).to_bytes()
