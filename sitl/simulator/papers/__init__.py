"""Each paper's own scenario, with that paper's simplifications."""
