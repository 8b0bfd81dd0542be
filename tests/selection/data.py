"""Samples whose true graph is a chain."""

import warnings

import numpy as np
import pandas as pd

from tests.reference import P


def chain_samples(n, strength=0.4, seed=0):
    precision = np.eye(P) - strength * (np.eye(P, k=1) + np.eye(P, k=-1))
    return np.random.default_rng(seed).standard_normal((n, P)) @ np.linalg.cholesky(np.linalg.inv(precision)).T


_CHAIN = np.random.default_rng(0).standard_normal((300, 6)).cumsum(axis=1) / np.sqrt(np.arange(1, 7))
RATINGS = pd.DataFrame(np.digitize(_CHAIN, [-0.6, 0.2, 1.0]), columns=list("abcdef"))


def caught_text(call):
    """The result, and all the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), "\n".join(str(one.message) for one in caught)
