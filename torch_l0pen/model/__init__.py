"""Private. What can be read off a model without running a trace: its weights and calls."""
