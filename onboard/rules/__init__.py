"""The rules of HTTP, as plain functions with no I/O."""
