"""The subcommands for testing and simulation."""
