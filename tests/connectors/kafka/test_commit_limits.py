"""A backlog goes in larger commits, unless the user has set a limit."""

import time

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from click.testing import CliRunner

from bmhstream.cli import main
from bmhstream.connectors.kafka import session
from bmhstream.connectors.kafka.progress import OffsetLedger
from bmhstream.ingest.options import CommitOptions
from tests.connectors.kafka.topics import assert_holds_exactly, purchases, running, wait_for_offset

pytestmark = pytest.mark.kafka

RECORDS = purchases(1000)


@pytest.fixture
def commits(monkeypatch):
    """The size of each commit, where 100 messages are a backlog and take 0.2 s to read."""
    sizes, add, commit = [], OffsetLedger.add, OffsetLedger.commit

    def add_slowly(ledger, events, reached, messages):
        add(ledger, events, reached, messages)
        time.sleep(messages / 500)

    def counted_commit(ledger):
        sizes.extend(filter(None, [ledger.pending_messages]))
        return commit(ledger)

    monkeypatch.setattr(session, "_MAX_POLL_MESSAGES", 100)
    monkeypatch.setattr(session, "_BACKLOG_MESSAGES", 100)
    monkeypatch.setattr(OffsetLedger, "add", add_slowly)
    monkeypatch.setattr(OffsetLedger, "commit", counted_commit)
    return sizes


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [([], 901, 1000), (["--commit-every", "1"], 1, 600), (["--batch-size", "250"], 250, 250)],
    ids=str,
)
def test_only_the_defaults_grow_for_a_backlog(scripted, store, commits, options, least, most):
    scripted.create_topic(RECORDS)
    source = ["--brokers", scripted.address, "--topic", scripted.name, "--until-end"]
    assert CliRunner().invoke(main, ["consume", str(store.path), *source, *options]).exit_code == 0
    assert least <= max(commits) <= most
    assert_holds_exactly(store, RECORDS)


def test_a_given_batch_size_holds_even_if_it_equals_the_default():
    def behind(batch_size):
        return session.CommitLimits(batch_size, 1).current(10**9, 0).batch_size

    assert behind(1_000_000) == 1_000_000 < behind(session.BATCH_SIZE)


def test_memory_ends_the_gathering(scripted, store, commits, monkeypatch):
    monkeypatch.setattr(session, "_BACKLOG_MAX_BYTES", 20 * 700)
    scripted.create_topic(RECORDS)
    scripted.consumer().run(store, until_end=True)
    assert max(commits) < 800
    assert_holds_exactly(store, RECORDS)


def test_what_an_open_transaction_holds_back_is_no_backlog(scripted, store, commits, monkeypatch):
    monkeypatch.setattr(session, "_BACKLOG_LIMITS", CommitOptions(10**6, 3600))
    scripted.create_topic(RECORDS[:10])
    scripted.partitions[0].append(RECORDS[10:], producer=1)
    with running(scripted.consumer(), store) as future:
        wait_for_offset(store, 10, future)
    assert commits == [10]
