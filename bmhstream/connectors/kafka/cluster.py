"""The connection to a Kafka cluster: client properties, retries, errors and topic metadata.

librdkafka may quote a property's value in an error or in its log. All text from a client
therefore goes through `without_secrets` before it is shown.
"""

import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
    admin,
)

from bmhstream.connectors.kafka.errors import (
    BrokerError,
    StoppedError,
    UnreachableError,
    VanishedTopicError,
)
from bmhstream.errors import InputError
from bmhstream.readers.options import Notify

T = TypeVar("T")

_OFFSET_SPEC: Any = admin.OffsetSpec  # type: ignore[attr-defined]


class TopicDescription(NamedTuple):
    partitions: list[int]
    # Differs between two topics of the same name. Brokers before Kafka 2.8 give no id.
    topic_id: str | None


class Cluster:
    """Creates the Kafka clients for one topic, and asks the brokers for the topic's metadata."""

    def __init__(
        self,
        brokers: str,
        topic: str,
        properties: Mapping[str, Any],
        retry_policy: "RetryPolicy",
        notify: Notify,
    ) -> None:
        self.topic, self.timeout, self.retry_policy = topic, retry_policy.timeout, retry_policy
        self.client_errors = ClientErrors(brokers, topic, properties, self.timeout, notify)
        self._settings = _client_settings(brokers, properties)
        # A request to a dead broker must leave time to try another broker.
        self._request_seconds = max(min(self.timeout, 2), self.timeout / 4)
        self._has_topic_ids = False
        self._admin = self._new_client(admin.AdminClient, self.client_errors.record)

    @property
    def rebalances_incrementally(self) -> bool:
        strategy = self._settings.get("partition.assignment.strategy", "")
        return "cooperative" in strategy or self._settings["group.protocol"] == "consumer"

    def new_consumer(self) -> Consumer:
        return self._new_client(Consumer, self.client_errors.warn)

    def describe(self, required: Iterable[int] = ()) -> TopicDescription:
        """Return the topic's partitions and id. Raise if a `required` partition is missing."""
        topic = self._request(self._fetch_description)
        for partition in required:
            if partition not in topic.partitions:
                raise BrokerError(
                    f"the topic {self.topic!r} has no partition {partition}; "
                    f"it has 0 to {topic.partitions[-1]}"
                )
        self.client_errors.record_topic_found()
        self._has_topic_ids |= topic.topic_id is not None
        return topic

    def request_topic_id(self) -> Callable[[], str | None]:
        """Send a request for the topic's id, and return a function that waits for the answer."""
        response = self._send_describe()

        def await_id() -> str | None:
            with suppress(KafkaException):
                return self.retry_policy.call(partial(_topic_id, response), self._poll_admin)
            return self.describe().topic_id

        return await_id

    def start_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        """Return the offset of each partition's oldest message."""
        return self._request(partial(self._list_offsets, list(partitions), _OFFSET_SPEC.earliest()))

    def end_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        """Return each partition's end offset, counting the messages of open transactions.

        A new leader does not answer while its end offset lags (KIP-207).
        """
        return self._request(partial(self._list_offsets, list(partitions), _OFFSET_SPEC.latest()))

    def _request(self, request: Callable[[], T]) -> T:
        """Call `request` with retries, and turn a client's exception into a `BrokerError`."""

        def attempt() -> T:
            try:
                return request()
            except KafkaException as error:
                raise self.client_errors.failure(error.args[0]) from None

        return self.retry_policy.call(attempt, self._poll_admin)

    def _poll_admin(self) -> None:
        """Run the admin client's callbacks, through which a refused login is reported."""
        self._admin.poll(0)
        self.client_errors.require_login()

    def _refresh_metadata(self) -> Any:
        """Fetch the topic's metadata, from which the client learns the leaders and controller."""
        metadata = self._admin.list_topics(self.topic, timeout=self._request_seconds)
        if (error := metadata.topics[self.topic].error) is not None:
            raise KafkaException(error)
        return metadata

    def _fetch_description(self) -> TopicDescription:
        metadata = self._refresh_metadata()
        # librdkafka asks only a controller for the id, and some clusters never name one.
        can_ask = self._has_topic_ids or metadata.controller_id in metadata.brokers
        topic_id = _topic_id(self._send_describe()) if can_ask else None
        return TopicDescription(sorted(metadata.topics[self.topic].partitions), topic_id)

    def _send_describe(self) -> Future[Any]:
        topics = TopicCollection([self.topic])
        responses = self._admin.describe_topics(topics, request_timeout=self._request_seconds)
        return responses[self.topic]

    def _list_offsets(self, partitions: list[int], spec: Any) -> dict[int, int]:
        self._refresh_metadata()
        responses = self._admin.list_offsets(
            {TopicPartition(self.topic, partition): spec for partition in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=self._request_seconds,
        )
        return {asked.partition: response.result().offset for asked, response in responses.items()}

    def _new_client(
        self, client_class: Callable[[dict[str, Any]], T], on_error: Callable[[KafkaError], object]
    ) -> T:
        callbacks = {"error_cb": on_error, "logger": self.client_errors}
        try:
            return client_class(self._settings | callbacks)
        except KafkaException as error:
            cause = self.client_errors.safe_text(error.args[0])
            if error.args[0].code() == KafkaError.SASL_AUTHENTICATION_FAILED:
                raise UnreachableError(f"oauth_cb gives no token: {cause}") from None
        except (TypeError, ValueError) as error:
            cause = without_secrets(str(error), self._settings)
        # Raised outside the handlers, so that no traceback shows the unmasked error.
        raise BrokerError(f"the Kafka client refuses its properties: {cause}")


def _topic_id(response: Future[Any]) -> str | None:
    """Wait for a topic's description, and return its id, or None if the id is all zeros."""
    uuid = response.result().topic_id
    is_real = uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
    return str(uuid) if is_real else None


# Retries

_TICK_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 1.0


class RetryPolicy:
    """Retries requests to a server with exponential backoff, until a timeout or a stop."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        # A plain flag and no `threading.Event`, because signal handlers set it.
        self.is_stopping = False

    def call(self, request: Callable[[], T], while_waiting: Callable[[], None] = lambda: None) -> T:
        """Return the result of `request`, retrying on `UnreachableError` until the timeout.

        The request runs on another thread, so that this one can raise `StoppedError` promptly.
        """
        deadline, pause = time.monotonic() + self.timeout, _TICK_SECONDS
        while True:
            attempt = _start_on_thread(request)
            self._wait(attempt, math.inf, while_waiting)
            may_retry = isinstance(attempt.exception(), UnreachableError)
            if not may_retry or time.monotonic() >= deadline:
                return attempt.result()
            self._wait(Future(), min(time.monotonic() + pause, deadline), while_waiting)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _wait(self, future: Future[Any], until: float, while_waiting: Callable[[], None]) -> None:
        while not future.done() and time.monotonic() < until:
            if not wait([future], _TICK_SECONDS).done and self.is_stopping:
                raise StoppedError
            while_waiting()


def _start_on_thread(request: Callable[[], T]) -> Future[T]:
    """Start `request` on a daemon thread. A pool's thread would keep the process from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(request())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


# librdkafka's errors


def _error_codes(names: str) -> frozenset[int]:
    return frozenset(getattr(KafkaError, name) for name in names.split())


_NO_ANSWER = _error_codes(
    "_TRANSPORT _TIMED_OUT _TIMED_OUT_QUEUE _RESOLVE _SSL _AUTHENTICATION _ALL_BROKERS_DOWN"
)
_NO_TOPIC = _error_codes("UNKNOWN_TOPIC_OR_PART UNKNOWN_TOPIC_ID _UNKNOWN_TOPIC")
# The errors that librdkafka or the Kafka protocol calls retriable, and those of a rebalance.
# `KafkaError.retriable()` is true for few of them. An unlisted error must stop the consumer: after
# some, such as a failed checksum, librdkafka skips the messages that it could not read.
_TRANSIENT = (
    _NO_ANSWER
    | _NO_TOPIC
    | {103}  # INCONSISTENT_TOPIC_ID, for which older clients have no name
    | _error_codes("""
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
# A dropped handshake and a failed token refresh have the same code as a refused login. Only the
# error's text tells them apart.
_LOGIN_REFUSED = re.compile(
    r"SASL authentication error|handshake failed: Broker: (Unsup|Request not)"
)
_CONNECTION_STATE = re.compile(r" \(after \d+ms in state .*")
_SECONDS_BETWEEN_WARNINGS = 10


def is_transient(error: KafkaError) -> bool:
    """Return whether the client can recover from an error by itself."""
    return not error.fatal() and (error.retriable() or error.code() in _TRANSIENT)


def is_caused_by(error: KafkaError, code: int) -> bool:
    """Return whether an error has this code, or wraps an error that has.

    Fatal errors and failed offset resets wrap their cause, of which they keep only the text.
    """
    return error.code() == code or KafkaError(code).str() in error.str()


class ClientErrors:
    """Receives the errors and the log of the clients, and turns them into notices or exceptions."""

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
        self._latest_error = self._login_error = ""
        self._next_warning = 0.0
        self._has_found_topic = False

    def record_topic_found(self) -> None:
        """Record that the address, the login and the topic have worked once."""
        self._has_found_topic = True

    def record(self, error: KafkaError) -> bool:
        """Remember an error as the likely cause of a later failure. Return False if ignored."""
        # "All brokers are down" only sums up earlier errors, which gave the reason.
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return False
        self._latest_error = self.safe_text(error)
        if (
            error.code() == KafkaError._AUTHENTICATION
            and _LOGIN_REFUSED.search(error.str())
            and not self._may_await_new_token()
        ):
            self._login_error = self._latest_error
        return True

    def warn(self, error: KafkaError) -> None:
        """Record an error that the client is retrying, and give a notice unless one was recent."""
        if self.record(error) and not self._login_error and time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            self._notify(f"trouble with a broker, trying again: {self._latest_error}")

    def require_login(self) -> None:
        """Raise if the brokers have refused the login since the last call."""
        cause, self._login_error = self._login_error, ""
        if cause:
            raise BrokerError(f"the brokers at {self._brokers} refused the login: {cause}")

    def failure(self, error: KafkaError, partition: int | None = None) -> BrokerError:
        """Return the exception for an error: an `UnreachableError` if a retry may succeed."""
        if error.code() in _NO_TOPIC:
            kind = VanishedTopicError if self._has_found_topic else BrokerError
            return kind(f"the brokers at {self._brokers} have no topic {self._topic!r}")
        if error.code() in _NO_ANSWER:
            return self.timeout_failure()
        cause = self.safe_text(error)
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

    def timeout_failure(self) -> UnreachableError:
        """Return the exception for brokers that did not answer, with the likeliest cause."""
        guess = "if they need TLS or SASL, give --properties"
        if self._has_found_topic:
            guess = "a partition may have no leader"
        return UnreachableError(
            f"cannot reach the brokers at {self._brokers}: "
            f"no answer in {self._timeout:g} s ({self._latest_error or guess})"
        )

    def safe_text(self, error: KafkaError) -> str:
        """Return an error's text without secrets, and without the connection's state."""
        return _CONNECTION_STATE.sub("", without_secrets(error.str(), self._properties))

    def log(self, _level: int, template: str, *values: object) -> None:
        """Act as librdkafka's logger. By default its log goes to standard error, unmasked."""
        if "debug" in self._properties:
            self._notify(without_secrets(template % values, self._properties))

    def _may_await_new_token(self) -> bool:
        """Return whether a refused login may only mean that an OAuth token has expired."""
        given = (self._properties.get(name) for name in ("sasl.mechanism", "sasl.mechanisms"))
        return self._has_found_topic and "OAUTHBEARER" in given


# Client properties

# Exactly-once reading rests on these, so the user's properties cannot change them.
FIXED_PROPERTIES = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}
DEFAULT_PROPERTIES = {
    # Unlike Java's client, librdkafka would deliver a damaged batch unchecked.
    "check.crcs": True,
    "client.id": "bmhstream",
    "group.id": "bmhstream",
    # By default librdkafka pauses for a second when its queue is full, which starves a fast reader.
    "fetch.queue.backoff.ms": 10,
    # A partition with nothing new holds up the other partitions of its broker for this long.
    "fetch.wait.max.ms": 100,
}
# A killed member keeps its partitions for this long. The newer group protocol refuses the setting.
_SESSION_TIMEOUT = {"session.timeout.ms": 10_000}
# Properties with these prefixes are for the schema registry's client, not for librdkafka.
REGISTRY_PREFIXES = ("schema.registry.", "basic.auth.", "bearer.auth.")

# Stricter than Java, so that a stray piece of a secret is not taken for a name and then quoted.
_SETTING = re.compile(r"([a-z][a-z0-9_]*(?:\.[a-z0-9_]+)+|debug|log_level|acks|retries)\s*=(.*)")
_SECRET_NAME = re.compile(
    r"password|passphrase|secret|key\.pem|ssl_key|jaas|oauthbearer\.config|user\.info|token$|proxy"
)
_QUOTED = re.compile(r"""["']([^"']+)["']""")


def read_properties(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read librdkafka properties from lines of `name=value`.

    `#` or `!` starts a comment line, and a backslash at the end of a line continues it. Values
    are otherwise literal.
    """
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text") from None
    properties = {}
    for number, line in _logical_lines(text):
        if not (setting := _SETTING.fullmatch(line)):
            raise InputError(f"{path}, line {number}: expected name=value, as in sasl.username=ann")
        properties[setting[1]] = setting[2].strip()
    return properties


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield each setting's line number and text, with continued lines joined."""
    lines = enumerate(map(str.strip, text.split("\n")), start=1)
    for number, line in lines:
        if line and not line.startswith(("#", "!")):
            while line.endswith("\\"):
                line = line[:-1] + next(lines, (0, ""))[1]
            yield number, line


def _client_settings(brokers: str, properties: Mapping[str, Any]) -> dict[str, Any]:
    protocol = str(properties.get("group.protocol", "classic")).strip().lower()
    fixed = {**FIXED_PROPERTIES, "bootstrap.servers": brokers, "group.protocol": protocol}
    given = {
        name: value
        for name, value in properties.items()
        if name not in fixed and not name.startswith(REGISTRY_PREFIXES)
    }
    # The fixed settings come last, so that they also override a setting given under an alias.
    return DEFAULT_PROPERTIES | ({} if protocol == "consumer" else _SESSION_TIMEOUT) | given | fixed


def without_secrets(message: str, properties: Mapping[str, Any]) -> str:
    """Mask the values of secret properties in a message, and any quoted parts of those values."""
    values = [str(value) for name, value in properties.items() if _SECRET_NAME.search(name)]
    parts = [part for value in values for part in (value, *_QUOTED.findall(value)) if part]
    for secret in sorted(parts, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message
