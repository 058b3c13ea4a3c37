"""Errors that pass, errors that do not, and logins."""

import base64
import json
import time

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from confluent_kafka import KafkaError

from bmhstream.connectors.kafka import BrokerError
from tests.connectors.kafka.scripted_broker import HANG_UP
from tests.connectors.kafka.topics import (
    assert_holds_exactly,
    purchases,
    running,
    wait_for_offset,
    wait_until,
)
from tests.connectors.kafka.wire_format import crc32c
from tools.schema_registry import JsonServer

pytestmark = pytest.mark.kafka

RECORDS = purchases(40)
SECRET = "hunter2-s3cret"
LOGIN = {
    "security.protocol": "sasl_plaintext",
    "sasl.mechanism": "PLAIN",
    "sasl.username": "ann",
    "sasl.password": SECRET,
}
# The numbers that the protocol's table calls retriable, but for those of an unknown topic.
RETRIABLE = [2, 5, 6, 7, 9, 13, 14, 15, 16, 19, 20, 41, 56, 70, 71, 72, 74, 75, 78, 80, 83, 88, 89]


def test_a_follower_outlives_every_retriable_error_of_a_fetch(scripted, store):
    with running(scripted.consumer({"retry.backoff.ms": 10}, commit_every=0), store) as future:
        wait_for_offset(store, 0, future)
        with scripted.lock:
            scripted.failures["fetch"] = [*RETRIABLE, 3, 100, 103, HANG_UP]
            scripted.partitions[0].append(RECORDS)
        wait_for_offset(store, 40, future)
    assert scripted.failures["fetch"] == []
    assert_holds_exactly(store, RECORDS)


def damage(partition, offset):
    """Change the last digit of a record's weight. Return the call that undoes it."""
    sound = partition.batch

    def batch(at):
        return sound(at).replace(b"7}", b"8}") if at == offset else sound(at)

    partition.batch = batch
    return lambda: setattr(partition, "batch", sound)


@pytest.mark.parametrize("offset", [0, 2, 4])
def test_a_damaged_batch_stops_the_consumer_and_nothing_is_lost(scripted, store, offset):
    records = [{"key": "ann", "element": number, "weight": 7} for number in range(5)]
    scripted.partitions[0].append(records)
    repair = damage(scripted.partitions[0], offset)
    consumer = scripted.consumer(on_error="skip", accept_gaps=True)
    with pytest.raises(BrokerError, match=f"partition 0 gave damaged data .* offset {offset} "):
        consumer.run(store, until_end=True)
    assert_holds_exactly(store, records[:offset])
    repair()
    consumer.run(store, until_end=True)
    assert_holds_exactly(store, records)


def test_checksums_can_be_turned_off(scripted, store):
    scripted.partitions[0].append([{"key": "ann", "element": 1, "weight": 7}])
    damage(scripted.partitions[0], 0)
    scripted.consumer({"check.crcs": "false"}).run(store, until_end=True)
    assert_holds_exactly(store, [{"key": "ann", "element": 1, "weight": 8}])


def test_a_follower_outlives_every_retriable_error_of_its_checks(scripted, store):
    with running(scripted.consumer(timeout=1, commit_every=0), store) as future:
        wait_for_offset(store, 0, future)
        # In the periodic check, and then in the one that follows each poll.
        scripted.failures["metadata"] = [KafkaError.LEADER_NOT_AVAILABLE]
        wait_until(lambda: not scripted.failures["metadata"])
        for count, error in enumerate([*RETRIABLE, 3, HANG_UP], start=1):
            with scripted.lock:
                scripted.failures["metadata"] = [error] * 2
                scripted.partitions[0].append(RECORDS[count - 1 : count])
            wait_for_offset(store, count, future)
    assert_holds_exactly(store, RECORDS[:count])


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("api_versions", HANG_UP),
        ("sasl_handshake", HANG_UP),
        ("sasl_authenticate", HANG_UP),
        ("metadata", KafkaError.LEADER_NOT_AVAILABLE),
        ("list_offsets", KafkaError.NOT_LEADER_FOR_PARTITION),
        ("list_offsets", KafkaError.NETWORK_EXCEPTION),
        ("offset_for_leader_epoch", KafkaError.UNKNOWN_LEADER_EPOCH),
    ],
)
def test_a_run_to_the_end_outlives_a_trouble_at_any_step(scripted, store, call, error):
    for part in (RECORDS[:20], RECORDS[20:]):
        scripted.partitions[0].append(part)
        scripted.failures[call] = [error] * 2
        assert scripted.consumer(LOGIN).run(store, until_end=True).events == 20
    assert scripted.failures[call] == []


def test_a_failed_search_for_the_start_is_made_again(scripted, store):
    scripted.partitions[0].append(RECORDS)
    scripted.failures["list_offsets"] = [KafkaError.NETWORK_EXCEPTION]
    with running(scripted.consumer(commit_every=0), store) as future:
        wait_for_offset(store, 40, future)


def test_a_follower_outlives_one_broker_and_then_an_outage(scripted, store, notices):
    partition = scripted.partitions[0]
    consumer = scripted.consumer(LOGIN, timeout=1, commit_every=0, on_notice=notices)
    with running(consumer, store) as future:
        wait_for_offset(store, 0, future)
        with scripted.lock:
            scripted.down = {0}
            scripted.hang_up(0)
            partition.elect(then=RECORDS[:20])
        wait_for_offset(store, 20, future)
        scripted.down = {0, 1}
        scripted.hang_up(1)
        partition.append(RECORDS[20:])
        wait_until(lambda: notices.saying("still trying"))
        scripted.failures["sasl_handshake"] = [HANG_UP] * 3
        scripted.down = set()
        wait_for_offset(store, 40, future)
    assert_holds_exactly(store, RECORDS)


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        ("metadata", KafkaError.TOPIC_AUTHORIZATION_FAILED, "needs the right Read on the topic"),
        ("list_offsets", KafkaError.TOPIC_AUTHORIZATION_FAILED, "the right Read on the topic"),
        ("fetch", KafkaError.TOPIC_AUTHORIZATION_FAILED, "needs the right Read on the topic"),
        ("fetch", KafkaError.UNSUPPORTED_COMPRESSION_TYPE, "Unsupported compression"),
        ("sasl_handshake", KafkaError.UNSUPPORTED_SASL_MECHANISM, "refused the login: .*PLAIN"),
    ],
)
def test_an_error_that_does_not_pass_ends_a_follower(scripted, store, call, error, cause):
    scripted.partitions[0].append(RECORDS)
    scripted.failures[call] = [error] * 1000
    with pytest.raises(BrokerError, match=cause):
        scripted.consumer(LOGIN).run(store)


def test_messages_that_the_client_cannot_unpack_are_not_passed_over(scripted, store):
    partition = scripted.partitions[0]
    partition.append(RECORDS)
    sound = partition.batch
    # The first batch says that it is compressed with gzip, under a right checksum.
    checked = b"\0\1" + sound(0)[23:]
    first = sound(0)[:17] + crc32c(checked).to_bytes(4) + checked
    partition.batch = lambda at: sound(at) if at else first
    with pytest.raises(BrokerError, match="Decompression"):
        scripted.consumer().run(store, until_end=True)
    assert not store.position("orders/0")


def test_no_right_to_a_group_is_needed_without_one(scripted, store, notices):
    scripted.group_error = KafkaError.GROUP_AUTHORIZATION_FAILED
    with running(scripted.consumer(commit_every=0, on_notice=notices), store) as future:
        wait_until(lambda: scripted.calls["find_coordinator"])
        scripted.partitions[0].append(RECORDS)
        wait_for_offset(store, 40, future)
    assert notices == []
    with pytest.raises(BrokerError, match="the right Read on the group 'sketchers'"):
        scripted.consumer(group="sketchers").run(store)


def test_tls_with_a_password(new_scripted, certificate, store):
    authority, context = certificate
    scripted = new_scripted(tls=context)
    scripted.accepts_login = lambda login: login.endswith(f"\0ann\0{SECRET}")
    scripted.partitions[0].append(RECORDS)
    untrusting = LOGIN | {"security.protocol": "sasl_ssl"}
    properties = untrusting | {"ssl.ca.location": authority}
    assert scripted.consumer(properties).run(store, until_end=True).events == 40
    with pytest.raises(BrokerError, match="certificate verify failed"):
        scripted.consumer(untrusting, timeout=2).check()
    with pytest.raises(BrokerError, match=r"refused the login: .*no entry for \*\*\*$"):
        scripted.consumer(properties | {"sasl.password": "stale"}).check()


def test_a_password_that_is_withdrawn_ends_a_follower(scripted, store):
    with (
        pytest.raises(BrokerError, match="refused the login"),
        running(scripted.consumer(LOGIN, commit_every=0), store) as future,
    ):
        wait_for_offset(store, 0, future)
        scripted.accepts_login = lambda _: False
        scripted.hang_up(0, 1)
        wait_until(future.done)


class TokenIssuer(JsonServer):
    is_away = False

    def answer(self, *_):
        claims = json.dumps({"sub": "ann", "iat": int(time.time()), "exp": int(time.time()) + 3})
        token = base64.urlsafe_b64encode(claims.encode()).decode().rstrip("=")
        return (400, {}) if self.is_away else (200, {"access_token": f"e30.{token}.c2ln"})


def test_a_follower_outlives_a_failed_token_refresh(scripted, store, notices):
    with TokenIssuer() as issuer:
        properties = {
            "security.protocol": "sasl_plaintext",
            "sasl.mechanism": "OAUTHBEARER",
            "sasl.oauthbearer.method": "oidc",
            "sasl.oauthbearer.token.endpoint.url": issuer.url,
            "sasl.oauthbearer.client.id": "ann",
            "sasl.oauthbearer.client.secret": SECRET,
        }
        consumer = scripted.consumer(properties, commit_every=0, on_notice=notices)
        with running(consumer, store) as future:
            wait_for_offset(store, 0, future)
            issuer.is_away = True
            wait_until(lambda: notices.saying("OAUTHBEARER token") or future.done())
            scripted.partitions[0].append(RECORDS[:20])
            wait_for_offset(store, 20, future)
            # The old token runs out, and the next connections are refused.
            scripted.failures["sasl_authenticate"] = [KafkaError.SASL_AUTHENTICATION_FAILED] * 3
            scripted.hang_up(0, 1)
            issuer.is_away = False
            scripted.partitions[0].append(RECORDS[20:])
            wait_for_offset(store, 40, future)
    assert not notices.saying(SECRET)
