"""Paths of linear models by compiled loops. Import it only if Numba is available."""
