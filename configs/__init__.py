"""One YAML file per experiment. `l0pen COMMAND --config NAME` finds them by name."""
