"""The properties of the clients, whose secrets must never reach a message."""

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

# Counting each message once rests on these, so the user's properties cannot change them.
FIXED_PROPERTIES = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}
DEFAULT_PROPERTIES = {
    # Unlike Java's client, librdkafka would deliver a damaged batch as it is.
    "check.crcs": True,
    "client.id": "bmhstream",
    "group.id": "bmhstream",
    # librdkafka's own second of rest whenever its queue is full would starve a fast reader.
    "fetch.queue.backoff.ms": 10,
    # A partition with nothing new holds up the others of its broker this long.
    "fetch.wait.max.ms": 100,
}
# A killed member holds its partitions this long. The newer group protocol refuses the setting.
_SESSION_TIMEOUT = {"session.timeout.ms": 10_000}
_OF_THE_REGISTRY = ("schema.registry.", "basic.auth.", "bearer.auth.")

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
    for number, line in _joined_lines(text):
        if not (setting := _SETTING.fullmatch(line)):
            raise InputError(f"{path}, line {number}: expected name=value, as in sasl.username=ann")
        properties[setting[1]] = setting[2].strip()
    return properties


def _joined_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, text.split("\n")), start=1)
    for number, line in lines:
        if line and not line.startswith(("#", "!")):
            while line.endswith("\\"):
                line = line[:-1] + next(lines, (0, ""))[1]
            yield number, line


def client_settings(brokers: str, properties: Mapping[str, Any]) -> dict[str, Any]:
    protocol = str(properties.get("group.protocol", "classic")).strip().lower()
    ours = {**FIXED_PROPERTIES, "bootstrap.servers": brokers, "group.protocol": protocol}
    theirs = {
        name: value
        for name, value in properties.items()
        if name not in ours and not name.startswith(_OF_THE_REGISTRY)
    }
    # Ours come last, so that they also prevail over a setting's other names.
    return DEFAULT_PROPERTIES | ({} if protocol == "consumer" else _SESSION_TIMEOUT) | theirs | ours


def registry_settings(properties: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name.removeprefix("schema.registry."): value
        for name, value in properties.items()
        if name.startswith(_OF_THE_REGISTRY)
    }


def without_secrets(message: str, properties: Mapping[str, Any]) -> str:
    """librdkafka quotes values that it refuses, and a broker may echo what it was sent."""
    values = [str(value) for name, value in properties.items() if _SECRET_NAME.search(name)]
    parts = [part for value in values for part in (value, *_QUOTED.findall(value)) if part]
    for secret in sorted(parts, key=len, reverse=True):
        message = message.replace(secret, "***")
    return message


# Waits for a server's answer: through troubles that pass, but never past a call to stop.


Answer = TypeVar("Answer")

_TICK_SECONDS = 0.02
_LONGEST_PAUSE = 1.0


class RetryPolicy:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.is_stopping = False

    def answer(
        self, question: Callable[[], Answer], meanwhile: Callable[[], None] = lambda: None
    ) -> Answer:
        """Ask again for as long as `question` raises `UnreachableError`, up to the timeout."""
        deadline, pause = time.monotonic() + self.timeout, _TICK_SECONDS
        while True:
            asked = _on_a_thread(question)
            self._wait(asked, math.inf, meanwhile)
            if not isinstance(asked.exception(), UnreachableError) or time.monotonic() >= deadline:
                return asked.result()
            self._wait(Future(), min(time.monotonic() + pause, deadline), meanwhile)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _wait(self, future: Future[Any], until: float, meanwhile: Callable[[], None]) -> None:
        while not future.done() and time.monotonic() < until:
            if not wait([future], _TICK_SECONDS).done and self.is_stopping:
                raise StoppedError
            meanwhile()


def _on_a_thread(question: Callable[[], Answer]) -> Future[Answer]:
    """Unlike a pool's thread, it does not keep the process from ending."""
    future: Future[Answer] = Future()

    def ask() -> None:
        try:
            future.set_result(question())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return future


# Tells which of librdkafka's errors pass by themselves, and words those that do not.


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


# Makes Kafka clients, and asks the brokers about the topic.


Client = TypeVar("Client")
_OFFSET_SPEC: Any = admin.OffsetSpec  # type: ignore[attr-defined]


class TopicDescription(NamedTuple):
    partitions: list[int]
    # Tells a topic from an earlier one of the same name. Brokers before Kafka 2.8 have none.
    topic_id: str | None


class Cluster:
    def __init__(
        self,
        brokers: str,
        topic: str,
        properties: Mapping[str, Any],
        patience: RetryPolicy,
        notify: Notify,
    ) -> None:
        self.topic, self.timeout, self.patience = topic, patience.timeout, patience
        self.client_errors = ClientErrors(brokers, topic, properties, self.timeout, notify)
        self._settings = client_settings(brokers, properties)
        # A request to a broker that has died must leave time to turn to another.
        self._request_seconds = max(min(self.timeout, 2), self.timeout / 4)
        self._gives_ids = False
        self._admin = self._client(admin.AdminClient, self.client_errors.note)

    @property
    def rebalances_incrementally(self) -> bool:
        strategy = self._settings.get("partition.assignment.strategy", "")
        return "cooperative" in strategy or self._settings["group.protocol"] == "consumer"

    def consumer(self) -> Consumer:
        return self._client(Consumer, self.client_errors.complain)

    def describe(self, required: Iterable[int] = ()) -> TopicDescription:
        topic = self._answer(self._description)
        for partition in required:
            if partition not in topic.partitions:
                raise BrokerError(
                    f"the topic {self.topic!r} has no partition {partition}; "
                    f"it has 0 to {topic.partitions[-1]}"
                )
        self.client_errors.has_seen_topic = True
        self._gives_ids |= topic.topic_id is not None
        return topic

    def ask_for_id(self) -> Callable[[], str | None]:
        """Send the question now. The call that is returned waits for the answer."""
        asked = self._asked_id()

        def answer() -> str | None:
            with suppress(KafkaException):
                return self.patience.answer(partial(_id_in, asked), self._serve)
            return self.describe().topic_id

        return answer

    def starts(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._answer(partial(self._offsets, list(partitions), _OFFSET_SPEC.earliest()))

    def ends(self, partitions: Iterable[int]) -> dict[int, int]:
        """With open transactions. A new leader does not answer while its end lags (KIP-207)."""
        return self._answer(partial(self._offsets, list(partitions), _OFFSET_SPEC.latest()))

    def _answer(self, question: Callable[[], Answer]) -> Answer:
        def ask() -> Answer:
            try:
                return question()
            except KafkaException as error:
                raise self.client_errors.failure(error.args[0]) from None

        return self.patience.answer(ask, self._serve)

    def _serve(self) -> None:
        self._admin.poll(0)
        self.client_errors.require_login()

    def _metadata(self) -> Any:
        """It also tells the client who the leaders and the controller are now."""
        metadata = self._admin.list_topics(self.topic, timeout=self._request_seconds)
        if (error := metadata.topics[self.topic].error) is not None:
            raise KafkaException(error)
        return metadata

    def _description(self) -> TopicDescription:
        metadata = self._metadata()
        # librdkafka asks only a controller for the id, and some clusters never name one.
        can_ask = self._gives_ids or metadata.controller_id in metadata.brokers
        topic_id = _id_in(self._asked_id()) if can_ask else None
        return TopicDescription(sorted(metadata.topics[self.topic].partitions), topic_id)

    def _asked_id(self) -> Future[Any]:
        topics = TopicCollection([self.topic])
        answers = self._admin.describe_topics(topics, request_timeout=self._request_seconds)
        return answers[self.topic]

    def _offsets(self, partitions: list[int], which: Any) -> dict[int, int]:
        self._metadata()
        answers = self._admin.list_offsets(
            {TopicPartition(self.topic, partition): which for partition in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=self._request_seconds,
        )
        return {place.partition: answer.result().offset for place, answer in answers.items()}

    def _client(
        self, kind: Callable[[dict[str, Any]], Client], on_error: Callable[[KafkaError], object]
    ) -> Client:
        try:
            return kind({**self._settings, "error_cb": on_error, "logger": self.client_errors})
        except KafkaException as error:
            cause = self.client_errors.told(error.args[0])
            if error.args[0].code() == KafkaError.SASL_AUTHENTICATION_FAILED:
                raise UnreachableError(f"oauth_cb gives no token: {cause}") from None
        except (TypeError, ValueError) as error:
            cause = without_secrets(str(error), self._settings)
        # Raised out here, so that no traceback shows the original words.
        raise BrokerError(f"the Kafka client refuses its properties: {cause}")


def _id_in(asked: Future[Any]) -> str | None:
    uuid = asked.result().topic_id
    is_real = uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
    return str(uuid) if is_real else None
