"""What the node and the coordinator agree on, and the command's entry point."""
