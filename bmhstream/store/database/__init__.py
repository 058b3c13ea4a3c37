"""LMDB itself: its environment, locks, files and checksummed values. It knows no sketches."""
