"""When to speak of the events that came too late for a window."""
