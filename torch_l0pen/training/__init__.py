"""The parts of `L0Optimizer`. Nothing here is public."""
