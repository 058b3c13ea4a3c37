import numpy as np
import pytest

from bmhstream import SketchStore
from bmhstream.store.tables import band_index
from bmhstream.store.tables.transaction import Transaction


@pytest.fixture
def make_store(tmp_path):
    stores = []

    def make(bags=None, **options):
        stores.append(SketchStore(tmp_path / f"{len(stores)}.bmh", **options))
        with stores[-1].batch() as batch:
            for key, bag in (bags or {}).items():
                batch.update(key, list(bag), list(bag.values()))
        return stores[-1]

    yield make
    for store in stores:
        store.close()


@pytest.fixture
def families():
    """Bags in families of every closeness, with copies, loners and empty ones, in no key order."""
    random, bags = np.random.default_rng(5), []
    for family in range(30):
        base = {1000 * family + i: random.exponential() for i in range(random.integers(1, 150))}
        for _ in range(random.integers(1, 12)):
            spread = random.choice([0, 0.05, 0.3, 1.5])
            bags.append({e: w * np.exp(spread * random.normal()) for e, w in base.items()})
    bags += [{"shared": 0.02, f"own {i}": 1.0} for i in range(60)] + [{"a": 0.0}, {"a": 0.0}]
    return {f"k{number}": bags[number] for number in random.permutation(len(bags))}


@pytest.fixture
def scores():
    def by_brute_force(store):
        """The similarity of every two keys that are not empty."""
        rows = {key: row for key, row in store.signatures() if np.isfinite(row[0])}
        matrix = np.array(list(rows.values()))
        return {
            key: dict(zip(rows, ((matrix == row).sum(1) / store.size).tolist(), strict=True))
            for key, row in rows.items()
        }

    return by_brute_force


@pytest.fixture
def truth():
    def by_brute_force(bags):
        """The exact similarity of every two bags that are not empty."""
        bags = {key: bag for key, bag in bags.items() if any(bag.values())}
        totals = {key: sum(bag.values()) for key, bag in bags.items()}

        def jaccard(a, b):
            shared = sum(min(bags[a][e], bags[b][e]) for e in bags[a].keys() & bags[b].keys())
            return round(shared / (totals[a] + totals[b] - shared), 12)

        return {a: {b: jaccard(a, b) for b in bags} for a in bags}

    return by_brute_force


@pytest.fixture
def slow_scans(monkeypatch):
    """Makes the index the quicker way, as it is in a large store."""
    monkeypatch.setattr(band_index, "SCAN_NS_PER_WORD", 1e9)


@pytest.fixture
def reads(monkeypatch):
    """The slots whose records are read."""
    slots, records = [], Transaction.packed_records
    monkeypatch.setattr(
        Transaction, "packed_records", lambda self, some: slots.extend(some) or records(self, some)
    )
    return slots
