"""Units: the slices that must go together for a model to get narrower. This package is private."""
