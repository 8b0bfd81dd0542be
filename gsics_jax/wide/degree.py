"""The search for the rho that gives a mean number of edges a variable."""

import math

from .problem import WideProblem
from .screening import Thresholds

ACCURACY, MOST_TRIALS = 0.03, 12
RESERVE = 2.0
"""The variables are split for this many times the links of a trial, so that the next ones can start from it."""


def search(problem: WideProblem, degree: float) -> float:
    """By the secant method on the number of covariances above rho, which the edges follow in logarithms."""
    threshold = Thresholds(problem.columns)
    links, too_few, too_many = degree, 0.0, math.inf
    last, best = None, (math.inf, 0.0)
    for _ in range(MOST_TRIALS):
        rho = threshold(links) or 1.0
        if not problem.covers(rho):
            screened = problem.screen(floor := threshold(RESERVE * links))
            fits = screened.largest_block <= problem.largest_size
            problem.prepare(floor if fits else rho, screened if fits else None)
        found = 2 * problem.solve(rho, is_trial=True, is_last=False).edges / problem.size
        best = min(best, (abs(found - degree), rho))
        if best[0] <= max(ACCURACY * degree, 1 / problem.size):
            break
        too_few, too_many = (links, too_many) if found < degree else (too_few, links)
        point = math.log(links), math.log(max(found, degree / 20))
        slope = 0.8 if last is None else (point[1] - last[1]) / (point[0] - last[0])
        links, last = links * math.exp((math.log(degree) - point[1]) / min(max(slope, 0.3), 2)), point
        links = min(links, 8 * math.exp(point[0]))
        if not too_few < links < too_many:
            links = math.sqrt(too_few * too_many)
    return best[1]
