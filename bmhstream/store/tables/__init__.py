"""What a store keeps, a module to a table, over `database`."""
