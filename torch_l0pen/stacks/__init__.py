"""Private. What the Lightning callback needs to know of its trainer and of other callbacks."""
