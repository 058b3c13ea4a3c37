import pytest

from bmhstream import SketchStore
from bmhstream.cli.stores import close_keys

URL = "https://example.org/" + "deep/" * 800


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    keys = [f"customer-{n}" for n in range(30_000)] + ["N725MQ", "zebra crossing", URL + "page"]
    with SketchStore(tmp_path_factory.mktemp("close") / "s", size=1) as opened:
        with opened.batch() as batch:
            batch.update(keys, [1] * len(keys))
        yield opened


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("cstomer-28765", "customer-28765"),
        ("xustomer-28765", "customer-28765"),
        ("custoemr-28765", "customer-28765"),
        ("customer_28765", "customer-28765"),
        ("customer-2x8765", "customer-28765"),
        ("CUSTOMER-28765", "customer-28765"),
        (" customer-28765 ", "customer-28765"),
        ("n725mq", "N725MQ"),
        ("zebar crosing", "zebra crossing"),
        (URL + "pgae", URL + "page"),
        ("htps" + URL[5:] + "page", URL + "page"),
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.long
def test_the_key_that_was_meant_comes_first(store, typed, meant):
    assert close_keys(store, typed)[0] == meant


def test_nothing_is_offered_for_a_key_like_no_other(store):
    assert close_keys(store, "wholly different") == []


def test_a_large_store_is_not_read_through(store, monkeypatch):
    read, keys_with_prefix = [], store.keys_with_prefix
    monkeypatch.setattr(
        store,
        "keys_with_prefix",
        lambda start: (read.append(k) or k for k in keys_with_prefix(start)),
    )
    assert close_keys(store, "customer-2x8765")
    assert 0 < len(read) < 2000


def test_the_message(cli, make_store):
    make_store("s", {"anna": {"x": 1}, "anne": {"x": 1}, "bob": {"x": 1}})
    message = cli("compare", "s", "bob", "ann", status=1).stderr
    assert message == "Error: no key 'ann' in s; did you mean 'anna' or 'anne'?\n"
