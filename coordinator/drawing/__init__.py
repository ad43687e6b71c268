"""Pictures of the ground and of flights, for the forecast's page and the console alike."""
