"""The node's subcommands."""
