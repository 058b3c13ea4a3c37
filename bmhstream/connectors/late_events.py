"""When to speak of the events that came too late for a window."""


def has_doubled(before: int, now: int) -> bool:
    """Whether the count has passed a power of two. A steady trickle must not flood the log."""
    return now.bit_length() > before.bit_length()
