"""The exceptions of the Kafka connector."""

from bmhstream.errors import BmhstreamError


class BrokerError(BmhstreamError):
    """The brokers or the schema registry cannot be reached, refuse us, or lack what we read."""


class RetentionGapError(BrokerError):
    """Messages that the store has not counted yet are gone from the brokers."""


class UnreachableError(BrokerError):
    """The brokers or the schema registry give no usable answer, which may pass."""


class VanishedTopicError(UnreachableError):
    """The topic was there before. A broker that has just started may not know it yet."""


class StoppedError(Exception):
    """Ends a wait once the consumer is told to stop. It never leaves the connector."""
