"""The coordinator: it hears reports, and decides what each drone holds and where it flies."""
