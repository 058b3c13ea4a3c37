"""The exceptions of the Kafka connector."""

from bmhstream.errors import BmhstreamError


class BrokerError(BmhstreamError):
    """The brokers or the schema registry cannot be reached, refuse a request, or lack the data."""


class RetentionGapError(BrokerError):
    """Messages that the store has not counted yet are gone from the brokers."""


class UnreachableError(BrokerError):
    """The brokers or the schema registry gave no usable answer. A retry may succeed."""


class VanishedTopicError(UnreachableError):
    """The brokers no longer know the topic. A broker that has just started may yet learn of it."""


class StoppedError(Exception):
    """Interrupts a wait after the consumer was told to stop. Callers never see this exception."""
