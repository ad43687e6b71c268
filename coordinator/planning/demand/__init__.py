"""Learning what each area wants."""
