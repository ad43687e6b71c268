"""A stand-in autopilot that behaves as PX4 does, traps included. `python -m sitl.autopilot` runs it."""
