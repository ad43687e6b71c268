"""The node: the daemon on a drone's companion computer, or on the ground."""
