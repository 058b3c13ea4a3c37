"""Makes Kafka clients, and asks the brokers about the topic."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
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

from bmhstream.connectors.kafka.client_troubles import ClientErrors
from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.connectors.kafka.patience import Answer, RetryPolicy
from bmhstream.connectors.kafka.properties import client_settings, without_secrets
from bmhstream.events.input_options import Notify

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
