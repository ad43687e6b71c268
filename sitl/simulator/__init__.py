"""The daemons' decision code, run in simulated time."""
