"""Exact screening: the connected components of `abs(cov) > rho` are independent problems."""
