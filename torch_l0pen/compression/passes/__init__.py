"""Moving data through a model, one block at a time, whatever the budget."""
