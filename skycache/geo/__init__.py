"""Places, terrain, fences, airspace, and what a flight costs."""
