"""The running coordinator: its leader and standby, state, API and metrics."""
