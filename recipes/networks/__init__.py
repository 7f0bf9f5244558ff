"""Commands that train, shrink and inspect neural networks."""
