"""Life in a fleet: contacts, reports, and following the plan."""
