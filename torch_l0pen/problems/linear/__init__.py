"""Best-subset regression. Least squares and logistic regression differ only in their loss."""
