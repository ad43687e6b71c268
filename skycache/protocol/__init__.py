"""What the members of a fleet say to each other, and how they prove who said it."""
