"""Flying the planned route, through the flight gate."""
