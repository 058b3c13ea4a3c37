"""The contents of a store's tables, and how each is read and written on top of `database`."""
