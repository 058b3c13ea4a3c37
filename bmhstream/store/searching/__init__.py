"""A store's queries: its tables, handed to `bmhstream.search`."""
