"""Samples whose true graph is a chain."""

import numpy as np

from tests.reference import P


def chain_samples(n, strength=0.4, seed=0):
    precision = np.eye(P) - strength * (np.eye(P, k=1) + np.eye(P, k=-1))
    return np.random.default_rng(seed).standard_normal((n, P)) @ np.linalg.cholesky(np.linalg.inv(precision)).T
