"""What the coordinator knows, and keeping it."""
