"""The `l0pen` command: one short file per recipe, plus data loading and plots."""
