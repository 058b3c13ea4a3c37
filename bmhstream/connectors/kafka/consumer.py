"""`TopicConsumer`: follows a topic into a store."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, Literal

from confluent_kafka import KafkaException

from bmhstream.columns import checked_key
from bmhstream.connectors.kafka.cluster import FIXED_PROPERTIES, Cluster, RetryPolicy
from bmhstream.connectors.kafka.errors import StoppedError
from bmhstream.connectors.kafka.message_decoding import MessageDecoder
from bmhstream.connectors.kafka.progress import OffsetLedger, Progress, ProgressReporter
from bmhstream.connectors.kafka.schema_registry import open_registry
from bmhstream.connectors.kafka.session import (
    BATCH_SIZE,
    COMMIT_EVERY,
    CommitLimits,
    SessionOptions,
)
from bmhstream.connectors.kafka.topic_run import TopicRun
from bmhstream.errors import ParameterError
from bmhstream.ingest.event_writer import checked_jump, jump_limit
from bmhstream.ingest.options import refuse_window_options
from bmhstream.params import checked_integer
from bmhstream.readers.bad_rows import BadRowPolicy, OnError
from bmhstream.readers.options import DecimalMark, Fields, require_choice
from bmhstream.store import SketchStore, internal
from bmhstream.store.windows.spans import Span

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_LARGEST_INT32 = 2**31 - 1
_LONGEST_TIMEOUT = 3600


class TopicConsumer:
    """Adds each message of a Kafka topic to a store as one event, exactly once.

    Offsets are committed in the same transaction as the sketches, so a consumer may be killed,
    restarted, rebalanced or run beside another on one store. The options are those of
    `bmhstream consume`. `properties` go to librdkafka, and `on_notice` takes warnings, which
    otherwise go to the logger `bmhstream.kafka`. In a store with a window, an event's time is its
    message's own, unless `time` names a field.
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
        time: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        max_jump: Span | None = None,
        message_key: bool = False,
        message_format: Literal["json", "msgpack"] = "json",
        schema_registry: str | None = None,
        decimal: DecimalMark | None = None,
        on_error: OnError | None = None,
        rejects: str | os.PathLike[str] | None = None,
        group: str | None = None,
        partitions: Iterable[int] | None = None,
        accept_gaps: bool = False,
        batch_size: int = BATCH_SIZE,
        commit_every: float = COMMIT_EVERY,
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
        require_choice("message_format", message_format, "json", "msgpack")
        require_choice("decimal", decimal, "point", "comma", None)
        limits = CommitLimits(batch_size, commit_every)
        if not 0.1 <= timeout <= _LONGEST_TIMEOUT:
            raise ParameterError(f"timeout must be 0.1 to {_LONGEST_TIMEOUT} s, not {timeout}")

        log = logging.getLogger("bmhstream.kafka").warning
        self._notify = log if on_notice is None else on_notice
        settings = {**(properties or {}), **({} if group is None else {"group.id": group})}
        if settings.get("group.id") == "":
            raise ParameterError("the group's name must not be empty")
        for name, fixed in FIXED_PROPERTIES.items():
            if str(settings.get(name, fixed)).lower() != str(fixed).lower():
                self._notify(f"ignoring the property {name}, which bmhstream sets itself")
        as_key = None if as_key is None else checked_key(as_key)
        fields = Fields.from_arguments(locals())
        self._max_jump = checked_jump(max_jump)
        self._retry_policy = RetryPolicy(timeout)
        registry = open_registry(
            schema_registry, settings, fields, self._retry_policy, self._notify
        )
        self._rules = SessionOptions(
            MessageDecoder(fields, message_key, message_format, decimal, registry),
            limits,
            accept_gaps,
            has_group="group.id" in settings,
            partitions=None if partitions is None else _checked_partitions(partitions),
        )
        self._policy = BadRowPolicy(on_error, rejects)
        self._cluster = Cluster(brokers, topic, settings, self._retry_policy, self._notify)

    def check(self) -> None:
        """Raise `BrokerError` unless the brokers answer and have the topic and the partitions."""
        with suppress(StoppedError):
            self._cluster.describe(self._rules.partitions or ())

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
        internal.require_writable(store)
        decoder = self._rules.decoder
        if store.window is None:
            refuse_window_options(decoder.fields.time, self._max_jump, store.path)
        uses_message_time = store.window is not None and decoder.fields.time is None
        rules = self._rules._replace(
            decoder=decoder._replace(uses_message_time=uses_message_time),
            jump_limit=jump_limit(self._max_jump, lambda: store),
            notify_once=cache(self._notify),
        )
        ledger = OffsetLedger(store, self._cluster.topic, self._policy, self._notify)
        reporter = ProgressReporter(ledger, self._notify, on_progress, progress_every)
        try:
            TopicRun(self._cluster, ledger, rules, reporter, self._notify, until_end).go()
        except KafkaException as error:
            raise self._cluster.client_errors.failure(error.args[0]) from None
        finally:
            self._retry_policy.is_stopping = False
        return reporter.final

    def stop(self) -> None:
        """Make `run` commit and return. Safe in a signal handler and from another thread."""
        self._retry_policy.is_stopping = True


def _checked_partitions(partitions: Iterable[int]) -> list[int]:
    numbers = {checked_integer("a partition", each, 0, _LARGEST_INT32) for each in partitions}
    if not numbers:
        raise ParameterError("partitions must name at least one partition")
    return sorted(numbers)
