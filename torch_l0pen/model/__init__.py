"""The private package for what can be read off a model without a trace: weights and calls."""
