"""What is counted: the designated parameters, their groups, and the budgets. Private."""
