"""The two ports: residents on one, the fleet on the other."""
