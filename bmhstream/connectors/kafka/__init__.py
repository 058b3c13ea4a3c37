"""Feed a store from a Kafka topic, exactly once. Needs the [kafka] extra."""

from bmhstream.errors import MissingExtraError

try:
    import confluent_kafka  # noqa: F401
except ImportError:
    raise MissingExtraError.naming("confluent-kafka", "kafka") from None

from bmhstream.connectors.kafka.cluster import read_properties
from bmhstream.connectors.kafka.consumer import TopicConsumer
from bmhstream.connectors.kafka.errors import BrokerError, RetentionGapError
from bmhstream.connectors.kafka.progress import Progress

__all__ = ["BrokerError", "Progress", "RetentionGapError", "TopicConsumer", "read_properties"]
