"""Finding similar keys in a store."""
