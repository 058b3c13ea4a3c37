"""Events into a store exactly once: positions, resuming and commits.

It uses the readers and the store's public face.
"""
