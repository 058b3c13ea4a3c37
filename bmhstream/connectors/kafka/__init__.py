"""Feed a store from a Kafka topic, exactly once. Needs the [kafka] extra."""

from bmhstream.errors import MissingExtraError

try:
    import confluent_kafka  # noqa: F401
except ImportError:
    raise MissingExtraError.naming("confluent-kafka", "kafka") from None

from bmhstream.connectors.kafka.consumer import TopicConsumer
from bmhstream.connectors.kafka.errors import BrokerError, RetentionGapError
from bmhstream.connectors.kafka.progress import Progress
from bmhstream.connectors.kafka.properties import read_properties

__all__ = ["BrokerError", "Progress", "RetentionGapError", "TopicConsumer", "read_properties"]
