"""Sketches fed from other systems. Each module needs the extra of its own name."""
