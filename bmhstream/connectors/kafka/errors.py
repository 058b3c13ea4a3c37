"""The exceptions of the Kafka connector."""

from bmhstream.errors import BmhstreamError


class BrokerError(BmhstreamError):
    """The brokers cannot be reached, refuse the client, or lack the topic or a partition."""


class RetentionGapError(BrokerError):
    """Messages that the store has not counted yet are gone from the brokers."""


class UnreachableError(BrokerError):
    """No broker answers, which may pass."""
