"""A command for each of the paper's problems, and for least squares."""
