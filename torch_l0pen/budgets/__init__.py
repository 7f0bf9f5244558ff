"""The private package for targets, and for dividing a budget. It knows no optimizer."""
