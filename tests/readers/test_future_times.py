import numpy as np
import pytest

from bmhstream.columns.unix_times import NO_TIME
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit


@pytest.fixture
def refuse(monkeypatch):
    """Which of the times are refused while `latest` is the latest allowed, in blocks."""

    def refused(future, times, latest, cuts=()):
        monkeypatch.setattr("bmhstream.readers.future_times.latest_allowed_time", lambda: latest)
        blocks = np.split(np.array(times, np.int64), cuts)
        return [flag for block in blocks for flag in future.refuse(block).tolist()]

    return refused


def test_a_growing_log_is_refused_alike_at_every_later_reading(refuse):
    for seed in range(100):
        random = np.random.default_rng(seed)
        times, expected, refusals, latest = [], [], [], 0
        for _ in range(6):
            latest += int(random.integers(8))
            new = (latest + random.integers(-9, 9, random.integers(8))).tolist()
            future = FutureTimeFilter(refusals, expected.count(False))
            times += new
            expected += [time > latest for time in new]
            cuts = np.sort(random.integers(len(times) + 1, size=3))
            assert refuse(future, times, latest, cuts) == expected, seed
            refusals = future.refusals


def test_jumps_are_refused_alike_whatever_the_limit_and_the_store_are_later(refuse):
    jumps = 0
    for seed in range(200):
        random = np.random.default_rng(seed)
        times, expected, refusals, stored = [], [], [], NO_TIME
        for run in range(6):
            span, clock = int(random.integers(1, 9)), 10 * run + 12
            limit = JumpLimit(span, "", lambda stored=stored: stored) if run != 3 else None
            future = FutureTimeFilter(refusals, expected.count(False), limit)
            for time in (8 * run + random.integers(-9, 15, random.integers(12))).tolist():
                is_jump = limit is not None and stored != NO_TIME and time > stored + span
                times.append(time)
                expected.append(is_jump or time > clock)
                stored = stored if expected[-1] else max(stored, time)
                jumps += is_jump
            cuts = np.sort(random.integers(len(times) + 1, size=3))
            assert refuse(future, times, clock, cuts) == expected, seed
            refusals = future.refusals
            stored += int(random.integers(5)) * (stored != NO_TIME)  # by another writer
    assert jumps > 500


def test_jumps_far_apart_in_one_block_are_each_found():
    times, places = np.arange(5000), [1, 66, 131, 900, 901, 4999]
    times[places] += 10
    assert list(JumpLimit(5, "", lambda: NO_TIME).jumps(times, NO_TIME)) == places


def test_a_clock_that_is_always_wrong_takes_little_room(refuse):
    future = FutureTimeFilter()
    assert sum(refuse(future, [time for n in range(500) for time in (n, 1000 + n)], 600)) == 500
    assert future.refusals == [[1000, 1498, 499, 499], [1499, 1499, 1, 500]]


def test_new_rows_are_not_taken_for_refused_ones_that_were_deleted(refuse):
    first = FutureTimeFilter()
    refuse(first, [1, 20, 2, 90, 3, 99], 10)
    assert not any(refuse(FutureTimeFilter(first.refusals, 3), [1, 2, 3, 21, 22], 30))


def test_known_events_stay_events_if_the_clock_is_set_back(refuse):
    assert refuse(FutureTimeFilter([], 2), [5, 6, 7, 1], 3) == [False, False, True, False]
