"""Settings, sizes and durations, and reading what people save."""
