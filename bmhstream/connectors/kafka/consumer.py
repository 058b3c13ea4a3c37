"""`TopicConsumer`: follows a topic into a store."""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from confluent_kafka import KafkaException

from bmhstream.connectors.kafka.cluster import FIXED_PROPERTIES, Cluster, TopicDescription
from bmhstream.connectors.kafka.decoding import Decoder
from bmhstream.connectors.kafka.errors import BrokerError, UnreachableError
from bmhstream.connectors.kafka.ledger import Ledger
from bmhstream.connectors.kafka.progress import Progress, Reporter
from bmhstream.connectors.kafka.session import Rules, Session
from bmhstream.errors import ParameterError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.options import Fields
from bmhstream.keys import checked_key
from bmhstream.params import checked_integer
from bmhstream.store import SketchStore

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_LARGEST_INT32 = 2**31 - 1
_LONGEST_TIMEOUT = 3600


class TopicConsumer:
    """Adds each message of a Kafka topic to a store as one event, exactly once.

    Offsets are committed in the same transaction as the sketches, so a consumer may be killed,
    restarted, rebalanced or run beside another on one store. The options are those of
    `bmhstream consume`. `properties` go to librdkafka, and `on_notice` takes warnings, which
    otherwise go to the logger `bmhstream.kafka`.
    """

    def __init__(
        self,
        brokers: str | Iterable[str],
        topic: str,
        *,
        key: str | None = None,
        element: str | None = None,
        weight: str | None = None,
        as_key: str | int | None = None,
        message_key: bool = False,
        message_format: Literal["json", "msgpack"] = "json",
        decimal: Literal["point", "comma"] | None = None,
        on_error: Literal["stop", "skip"] | None = None,
        rejects: str | os.PathLike[str] | None = None,
        group: str | None = None,
        partitions: Iterable[int] | None = None,
        accept_gaps: bool = False,
        batch_size: int = 1_000_000,
        commit_every: float = 1.0,
        timeout: float = 10.0,
        properties: Mapping[str, Any] | None = None,
        on_notice: Callable[[str], None] | None = None,
    ) -> None:
        brokers = brokers if isinstance(brokers, str) else ",".join(brokers)
        if not brokers.strip(", "):
            raise ParameterError("give at least one broker, as HOST:PORT")
        if not _TOPIC_NAME.fullmatch(topic):
            raise ParameterError(f"{topic!r} is no topic name: use letters, digits, '.', '_', '-'")
        if (key is not None) + (as_key is not None) + message_key > 1:
            raise ParameterError("give only one of --key, --as and --message-key")
        _require_choice("message_format", message_format, "json", "msgpack")
        _require_choice("decimal", decimal, "point", "comma", None)
        _require_choice("on_error", on_error, "stop", "skip", None)
        if not commit_every >= 0:
            raise ParameterError(f"commit_every must be 0 seconds or more, not {commit_every}")
        if not 0.1 <= timeout <= _LONGEST_TIMEOUT:
            raise ParameterError(f"timeout must be 0.1 to {_LONGEST_TIMEOUT} s, not {timeout}")

        self._notify = on_notice or logging.getLogger("bmhstream.kafka").warning
        settings = {**(properties or {}), **({} if group is None else {"group.id": group})}
        if settings.get("group.id") == "":
            raise ParameterError("the group's name must not be empty")
        for name, fixed in FIXED_PROPERTIES.items():
            if str(settings.get(name, fixed)).lower() != str(fixed).lower():
                self._notify(f"ignoring the property {name}, which bmhstream sets itself")
        fields = Fields(key, element, weight, None if as_key is None else checked_key(as_key))
        self._rules = Rules(
            Decoder(fields, message_key, message_format, decimal),
            checked_integer("batch_size", batch_size, 1, 2**63),
            commit_every,
            accept_gaps,
            has_group="group.id" in settings,
        )
        self._policy = BadRowPolicy(on_error, None if rejects is None else Path(rejects))
        self._partitions = None if partitions is None else _checked_partitions(partitions)
        self._cluster = Cluster(brokers, topic, settings, timeout, self._notify)
        self._stopping = False

    def check(self) -> None:
        """Raise `BrokerError` unless the brokers answer and have the topic and the partitions."""
        self._described()

    def run(
        self,
        store: SketchStore,
        *,
        until_end: bool = False,
        on_progress: Callable[[Progress], None] | None = None,
        progress_every: float = 10.0,
    ) -> Progress:
        """Consume until `stop` is called or, with `until_end`, until what is there now is read.

        An error leaves the store at its last commit, from which the next run goes on.
        """
        if not progress_every > 0:
            raise ParameterError(f"progress_every must be above 0 seconds, not {progress_every}")
        store._require_writable()
        try:
            topic = self._described()
            topic_id = topic.topic_id if topic else None
            ledger = Ledger(store, self._cluster.topic, topic_id, self._policy, self._notify)
            reporter = Reporter(ledger, self._notify, on_progress, progress_every)
            while topic is not None:
                topic = self._run_session(topic, ledger, reporter, until_end)
            return reporter.final
        except KafkaException as error:
            raise self._cluster.failure(error.args[0]) from None
        finally:
            self._stopping = False

    def stop(self) -> None:
        """Make `run` commit and return. Safe in a signal handler and from another thread."""
        self._stopping = True

    def _described(self) -> TopicDescription | None:
        """None if stopped while waiting."""
        while (topic := self._cluster.describe()) is None:
            if self._stopping:
                return None
            time.sleep(0.005)
        for partition in self._partitions or ():
            if partition not in topic.partitions:
                raise BrokerError(
                    f"the topic {self._cluster.topic!r} has no partition {partition}; "
                    f"it has 0 to {topic.partitions[-1]}"
                )
        return topic

    def _run_session(
        self, topic: TopicDescription, ledger: Ledger, reporter: Reporter, until_end: bool
    ) -> TopicDescription | None:
        """Return the topic as it is now if another session has to follow."""
        cluster = self._cluster
        shares = self._rules.has_group and self._partitions is None
        session = Session(cluster, ledger, self._rules, self._notify, reporter.note_skipped)
        with closing(session):
            session.read(None if shares else self._partitions or topic.partitions)
            next_look = time.monotonic() + cluster.timeout
            latest = topic
            while not (session.is_over or self._stopping or (until_end and session.is_at_end)):
                session.poll()
                reporter.report_if_due(session.lag)
                try:
                    if until_end and session.seconds_silent > cluster.timeout:
                        raise cluster.silence()
                    if time.monotonic() >= next_look and (found := self._look_again(topic)):
                        latest, next_look = found, time.monotonic() + cluster.timeout
                except UnreachableError as error:
                    session.commit()
                    if until_end:
                        raise
                    self._notify(f"{error}; still trying")
                    next_look = time.monotonic() + cluster.timeout
                if latest != topic and not shares and self._partitions is None:
                    break
            session.commit()
            reporter.conclude(session.lag())
            is_done = self._stopping or (until_end and session.is_at_end)
        return None if is_done else latest

    def _look_again(self, topic: TopicDescription) -> TopicDescription | None:
        found = self._cluster.describe()
        if found and found.topic_id and topic.topic_id not in (None, found.topic_id):
            raise BrokerError(f"the topic {self._cluster.topic!r} was deleted and created again")
        return found


def _require_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        named = " or ".join(repr(choice) for choice in choices if choice is not None)
        raise ParameterError(f"{name} must be {named}, not {value!r}")


def _checked_partitions(partitions: Iterable[int]) -> list[int]:
    numbers = {checked_integer("a partition", each, 0, _LARGEST_INT32) for each in partitions}
    if not numbers:
        raise ParameterError("partitions must name at least one partition")
    return sorted(numbers)
