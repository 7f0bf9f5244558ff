"""The subproblem of `problems.svm`, the two methods that solve it, and validation."""
