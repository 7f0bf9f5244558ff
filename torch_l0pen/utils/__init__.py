"""Private. Small helpers that know nothing of the method."""
