"""JSON and JSON Lines to rows."""
