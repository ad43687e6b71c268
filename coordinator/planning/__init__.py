"""What each node should hold, and where ferries should go. No I/O."""
