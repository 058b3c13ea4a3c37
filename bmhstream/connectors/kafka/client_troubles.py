"""Tells which of librdkafka's errors pass by themselves, and words those that do not."""

import re
import time
from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaError

from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError, VanishedTopicError
from bmhstream.connectors.kafka.properties import without_secrets
from bmhstream.events.input_options import Notify


def _codes(names: str) -> frozenset[int]:
    return frozenset(getattr(KafkaError, name) for name in names.split())


_NO_ANSWER = _codes(
    "_TRANSPORT _TIMED_OUT _TIMED_OUT_QUEUE _RESOLVE _SSL _AUTHENTICATION _ALL_BROKERS_DOWN"
)
_NO_TOPIC = _codes("UNKNOWN_TOPIC_OR_PART UNKNOWN_TOPIC_ID _UNKNOWN_TOPIC")
# What librdkafka or the protocol's table of errors calls retriable, and what a rebalance brings.
# The library's own flag is set on few of them. An unlisted error must stop the consumer: after
# some, such as a failed checksum, librdkafka goes on past the messages that it could not read.
_PASSING = (
    _NO_ANSWER
    | _NO_TOPIC
    | {103}  # INCONSISTENT_TOPIC_ID, for which older clients have no name
    | _codes("""
        _UNKNOWN_PARTITION _UNKNOWN_BROKER _DESTROY_BROKER _WAIT_CACHE _WAIT_COORD _RETRY _OUTDATED
        BROKER_NOT_AVAILABLE NETWORK_EXCEPTION REQUEST_TIMED_OUT THROTTLING_QUOTA_EXCEEDED
        LEADER_NOT_AVAILABLE NOT_LEADER_FOR_PARTITION REPLICA_NOT_AVAILABLE LISTENER_NOT_FOUND
        PREFERRED_LEADER_NOT_AVAILABLE ELIGIBLE_LEADERS_NOT_AVAILABLE NOT_CONTROLLER
        FENCED_LEADER_EPOCH UNKNOWN_LEADER_EPOCH OFFSET_NOT_AVAILABLE
        NOT_ENOUGH_REPLICAS NOT_ENOUGH_REPLICAS_AFTER_APPEND KAFKA_STORAGE_ERROR INVALID_MSG
        FETCH_SESSION_ID_NOT_FOUND INVALID_FETCH_SESSION_EPOCH UNSTABLE_OFFSET_COMMIT
        COORDINATOR_LOAD_IN_PROGRESS COORDINATOR_NOT_AVAILABLE NOT_COORDINATOR
        REBALANCE_IN_PROGRESS ILLEGAL_GENERATION UNKNOWN_MEMBER_ID MEMBER_ID_REQUIRED
        FENCED_MEMBER_EPOCH STALE_MEMBER_EPOCH _MAX_POLL_EXCEEDED _ASSIGNMENT_LOST
    """)
)
# A dropped handshake and a failed token refresh have the code of a refusal, but other words.
_REFUSAL = re.compile(r"SASL authentication error|handshake failed: Broker: (Unsup|Request not)")
_CONNECTION_STATE = re.compile(r" \(after \d+ms in state .*")
_SECONDS_BETWEEN_COMPLAINTS = 10


def is_transient(error: KafkaError) -> bool:
    return not error.fatal() and (error.retriable() or error.code() in _PASSING)


def is_caused_by(error: KafkaError, code: int) -> bool:
    """An error that wraps another, as fatal ones and failed resets do, has only its words."""
    return error.code() == code or KafkaError(code).str() in error.str()


class ClientErrors:
    def __init__(
        self,
        brokers: str,
        topic: str,
        properties: Mapping[str, Any],
        timeout: float,
        notify: Notify,
    ) -> None:
        self._brokers, self._topic, self._timeout = brokers, topic, timeout
        self._properties, self._notify = properties, notify
        self._latest = self._refusal = ""
        self._next_complaint = 0.0
        self.has_seen_topic = False

    def note(self, error: KafkaError) -> bool:
        # That all brokers are down only sums up errors that said why.
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return False
        self._latest = self.told(error)
        is_refusal = error.code() == KafkaError._AUTHENTICATION and _REFUSAL.search(error.str())
        if is_refusal and not self._awaits_new_token:
            self._refusal = self._latest
        return True

    def complain(self, error: KafkaError) -> None:
        """Report a trouble that the client goes on trying to overcome."""
        if self.note(error) and not self._refusal and time.monotonic() >= self._next_complaint:
            self._next_complaint = time.monotonic() + _SECONDS_BETWEEN_COMPLAINTS
            self._notify(f"trouble with a broker, trying again: {self._latest}")

    def require_login(self) -> None:
        refusal, self._refusal = self._refusal, ""
        if refusal:
            raise BrokerError(f"the brokers at {self._brokers} refused the login: {refusal}")

    def failure(self, error: KafkaError, partition: int | None = None) -> BrokerError:
        if error.code() in _NO_TOPIC:
            kind = VanishedTopicError if self.has_seen_topic else BrokerError
            return kind(f"the brokers at {self._brokers} have no topic {self._topic!r}")
        if error.code() in _NO_ANSWER:
            return self.silence()
        cause = self.told(error)
        if is_caused_by(error, KafkaError.TOPIC_AUTHORIZATION_FAILED):
            cause = "the login needs the right Read on the topic"
        elif is_caused_by(error, KafkaError.GROUP_AUTHORIZATION_FAILED):
            group = self._properties.get("group.id")
            cause = f"the login needs the right Read on the group {group!r}, or leave out --group"
        elif error.code() == KafkaError._BAD_MSG and partition is not None:
            cause = (
                f"partition {partition} gave damaged data ({cause}). The store has what came "
                "before it, and the next run fetches it again. If it stays damaged, restore the "
                "partition from a replica, or set check.crcs=false in --properties to read it as "
                "it is"
            )
        message = f"cannot read {self._topic!r} from {self._brokers}: {cause}"
        return UnreachableError(message) if is_transient(error) else BrokerError(message)

    def silence(self) -> UnreachableError:
        guess = "if they need TLS or SASL, give --properties"
        cause = self._latest or ("a partition may have no leader" if self.has_seen_topic else guess)
        return UnreachableError(
            f"cannot reach the brokers at {self._brokers}: "
            f"no answer in {self._timeout:g} s ({cause})"
        )

    def told(self, error: KafkaError) -> str:
        return _CONNECTION_STATE.sub("", without_secrets(error.str(), self._properties))

    def log(self, _level: int, template: str, *values: object) -> None:
        """Takes librdkafka's log, which would otherwise go to standard error as it is."""
        if "debug" in self._properties:
            self._notify(without_secrets(template % values, self._properties))

    @property
    def _awaits_new_token(self) -> bool:
        """A token that has worked is refused once it has run out, until a refresh succeeds."""
        given = (self._properties.get(name) for name in ("sasl.mechanism", "sasl.mechanisms"))
        return self.has_seen_topic and "OAUTHBEARER" in given
