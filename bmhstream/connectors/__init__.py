"""Connectors to Kafka, Spark and scikit-learn. Each needs the extra of its own name."""
