"""Testing the fleet without flying it: a stand-in autopilot, radio emulation, the demo and the simulator."""
