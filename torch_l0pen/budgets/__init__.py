"""Private. Targets, and how a budget is divided. Nothing here knows an optimizer."""
