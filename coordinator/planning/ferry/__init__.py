"""Ferry tours, and what ferries carry."""
