"""Makes Kafka clients, asks the brokers about the topic, and words what goes wrong."""

import re
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient

from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.connectors.kafka.properties import without_secrets
from bmhstream.events.options import Notify

Client = TypeVar("Client")

# Counting each message once rests on these, so the user's properties cannot change them.
FIXED_PROPERTIES = {
    "allow.auto.create.topics": False,
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
}
DEFAULT_PROPERTIES = {
    "client.id": "bmhstream",
    "group.id": "bmhstream",
    # librdkafka's own second of rest whenever its queue is full would starve a fast reader.
    "fetch.queue.backoff.ms": 10,
    # A partition with nothing new holds up the others of its broker this long.
    "fetch.wait.max.ms": 100,
}
# A killed member holds its partitions this long. The newer group protocol refuses the setting.
_SESSION_TIMEOUT = {"session.timeout.ms": 10_000}
_SECONDS_BETWEEN_COMPLAINTS = 10
_CONNECTION_STATE = re.compile(r" \(after \d+ms in state .*")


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
        timeout: float,
        notify: Notify,
    ) -> None:
        self.brokers, self.topic, self.timeout = brokers, topic, timeout
        self._properties, self._notify = dict(properties), notify
        self._trouble = ""
        self._refused = False
        self._next_complaint = 0.0
        self._admin = self._client(AdminClient, self._note)
        self._answer: Future[TopicDescription] | None = None

    @property
    def rebalances_incrementally(self) -> bool:
        strategy = self._properties.get("partition.assignment.strategy", "")
        return "cooperative" in strategy or self._uses_new_group_protocol

    def consumer(self) -> Consumer:
        return self._client(Consumer, self.complain)

    def describe(self) -> TopicDescription | None:
        """Ask without waiting: None until the answer is in. The call after that asks anew."""
        if self._answer is None:
            self._answer = Future()
            threading.Thread(target=self._ask, args=[self._answer], daemon=True).start()
        self._admin.poll(0)
        if self._refused:
            self._refused = False
            raise BrokerError(f"the brokers at {self.brokers} refused the login: {self._trouble}")
        if not self._answer.done():
            return None
        answer, self._answer = self._answer, None
        try:
            return answer.result()
        except KafkaException as error:
            raise self.failure(error.args[0]) from None

    def failure(self, error: KafkaError) -> BrokerError:
        if error.code() in (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError._UNKNOWN_TOPIC):
            return BrokerError(f"the brokers at {self.brokers} have no topic {self.topic!r}")
        if error.code() in (KafkaError._TIMED_OUT, KafkaError._TRANSPORT):
            return self.silence()
        return BrokerError(f"cannot read {self.topic!r} from {self.brokers}: {self._told(error)}")

    def silence(self) -> UnreachableError:
        cause = self._trouble or "if they need TLS or SASL, give --properties"
        return UnreachableError(
            f"cannot reach the brokers at {self.brokers}: no answer in {self.timeout:g} s ({cause})"
        )

    def complain(self, error: KafkaError) -> None:
        """Report a trouble that the client goes on trying to overcome."""
        if self._note(error) and time.monotonic() >= self._next_complaint:
            self._next_complaint = time.monotonic() + _SECONDS_BETWEEN_COMPLAINTS
            self._notify(f"trouble with a broker, trying again: {self._trouble}")

    def log(self, _level: int, template: str, *values: object) -> None:
        """Takes librdkafka's log, which would otherwise go to standard error as it is."""
        if "debug" in self._properties:
            self._notify(without_secrets(template % values, self._properties))

    @property
    def _uses_new_group_protocol(self) -> bool:
        return self._properties.get("group.protocol") == "consumer"

    def _ask(self, answer: Future[TopicDescription]) -> None:
        try:
            metadata = self._admin.list_topics(self.topic, timeout=self.timeout)
            topic = metadata.topics[self.topic]
            if topic.error is not None:
                raise KafkaException(topic.error)
            # librdkafka asks only a controller for the id.
            topic_id = self._topic_id() if metadata.controller_id in metadata.brokers else None
            answer.set_result(TopicDescription(sorted(topic.partitions), topic_id))
        except Exception as error:
            answer.set_exception(error)

    def _topic_id(self) -> str | None:
        topics = TopicCollection([self.topic])
        answers = self._admin.describe_topics(topics, request_timeout=self.timeout)
        uuid = answers[self.topic].result().topic_id
        is_real = uuid.get_most_significant_bits() or uuid.get_least_significant_bits()
        return str(uuid) if is_real else None

    def _note(self, error: KafkaError) -> bool:
        # That all brokers are down only sums up errors that said why.
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return False
        self._trouble = self._told(error)
        self._refused |= error.code() == KafkaError._AUTHENTICATION
        return True

    def _told(self, error: KafkaError) -> str:
        return _CONNECTION_STATE.sub("", without_secrets(error.str(), self._properties))

    def _client(
        self, kind: Callable[[dict[str, Any]], Client], on_error: Callable[[KafkaError], object]
    ) -> Client:
        settings = {
            **DEFAULT_PROPERTIES,
            **({} if self._uses_new_group_protocol else _SESSION_TIMEOUT),
            **self._properties,
            **FIXED_PROPERTIES,
            "bootstrap.servers": self.brokers,
            "error_cb": on_error,
            "logger": self,
        }
        try:
            return kind(settings)
        except KafkaException as error:
            cause = self._told(error.args[0])
        except (TypeError, ValueError) as error:
            cause = without_secrets(str(error), self._properties)
        # Raised out here, so that no traceback shows the original words.
        raise BrokerError(f"the Kafka client refuses its properties: {cause}")
