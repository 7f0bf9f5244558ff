"""Which outputs must stay the same, and the measures of how well two models agree on them."""
