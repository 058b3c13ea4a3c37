"""Sketches on Spark. A frame of sketches has a string `key` and a binary `sketch` column."""

from importlib.util import find_spec

from bmhstream.errors import MissingExtraError

if find_spec("pyspark") is None:
    raise MissingExtraError.naming("pyspark", "spark")

from bmhstream.connectors.spark.frames import merge_by_key, sketch_by_key
from bmhstream.connectors.spark.pairs import similar_pairs
from bmhstream.connectors.spark.storing import StoreSink, to_store

__all__ = ["StoreSink", "merge_by_key", "similar_pairs", "sketch_by_key", "to_store"]
