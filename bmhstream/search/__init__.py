"""Similarity search over arrays of bags and signatures, whether they come from a store or not.

`similar_keys` answers one query. `similar_pairs` is the threshold join, and `all_neighbors` the
top-k join. Each reads a store only through a `KeySource`.
"""
