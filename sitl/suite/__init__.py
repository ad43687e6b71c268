"""The flight tests. Each is judged by what an independent observer saw, and not by what a node reported."""
