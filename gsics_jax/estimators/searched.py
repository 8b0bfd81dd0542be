"""The estimator that chooses its own alpha."""

import dataclasses
import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.covariance import EmpiricalCovariance
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..api.progress import progress_counter
from ..data.tables import Labelled
from ..linalg import placement
from ..selection import Selection, SelectionWarning, samples, select_ebic, select_stars
from ..selection.choice import Part, count_edges, walk_parts
from ..selection.family import Family, listed
from ..selection.grid import grid_for
from ..selection.samples import Samples
from ..solution import with_names
from ..solvers.newton import Tuned
from .base import EPS, BaseGraphicalLasso, NoSolutionError, check_choice, check_number

Splits = list[tuple[np.ndarray, np.ndarray]]

SPAN = 0.01
"""The last alpha of the first grid over its first, and how far below the grid a refinement reaches."""


def _best(means: np.ndarray) -> int:
    """In a descending grid. A tie goes to the smaller alpha, as in scikit-learn."""
    return int(np.flatnonzero(means == means.max())[-1])


def _refined(alphas: np.ndarray, means: np.ndarray, count: int) -> np.ndarray:
    """More alphas between the neighbours of the best, placed where scikit-learn places them."""
    best = _best(means)
    is_at_an_end = best == 0 or not np.isfinite(means[best + 1 :]).any()
    upper = alphas[best if is_at_an_end else best - 1]
    lower = alphas[best + 1] if best + 1 < len(alphas) else SPAN * alphas[best]
    return np.geomspace(upper, lower, count + 2)[1:-1]


class GraphicalLassoCV(BaseGraphicalLasso):
    """A sparse precision matrix at a chosen penalty, in place of `sklearn.covariance.GraphicalLassoCV`.

    It has the other arguments and the attributes of `GraphicalLasso`.

    Args:
        alphas: The grid, or the number of alphas to try in each refinement.
        n_refinements: How often to lay a grid, each time round the best alpha so far. Ignored for a given grid.
            The other criteria use one grid of `alphas * n_refinements` points.
        cv: The number of folds (5 by default, unshuffled), a splitter, or pairs of training and test rows.
        n_jobs: Accepted and ignored: the folds already use every core.
        verbose: Show the progress bar even in a pipe, and print a summary of the fit.
        criterion: `"cv"` for scikit-learn's cross-validation, `"ebic"` for `select_ebic`, `"stars"` for
            `select_stars`.
        gamma: The EBIC's parameter.
        threshold: The most instability that StARS allows.
        random_state: The seed of the subsamples of StARS.

    Attributes:
        alpha_: The chosen penalty.
        cv_results_: With `criterion="cv"`: `alphas`, `split0_test_score` and so on, `mean_test_score` and
            `std_test_score`. A failed fit scores `-inf`. The last row, at alpha 0, is the plain sample covariance's,
            for comparison only.
        selection_: The choice with its curve, as a `Selection`.
    """

    def __init__(
        self,
        *,
        alphas: Any = 4,
        n_refinements: int = 4,
        cv: Any = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        mode: str = "cd",
        n_jobs: int | None = None,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        weights: Any = None,
        zeros: Any = None,
        bounds: tuple[Any, Any] | None = None,
        criterion: str = "cv",
        gamma: float = 0.5,
        threshold: float = 0.05,
        random_state: Any = 0,
    ):
        super().__init__(assume_centered=assume_centered)
        self.alphas = alphas
        self.n_refinements = n_refinements
        self.cv = cv
        self.tol = tol
        self.enet_tol = enet_tol
        self.max_iter = max_iter
        self.mode = mode
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.eps = eps
        self.weights = weights
        self.zeros = zeros
        self.bounds = bounds
        self.criterion = criterion
        self.gamma = gamma
        self.threshold = threshold
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Choose alpha and fit a table of samples by variables. `y` and routed `params` go to the splitter."""
        self._check_shared_parameters()
        check_scalar(self.n_refinements, "n_refinements", Integral, min_val=1)
        check_choice(self.criterion, "criterion", ("cv", "ebic", "stars"))
        is_routing = sklearn.get_config()["enable_metadata_routing"]
        if params and not (is_routing and self.criterion == "cv"):
            raise ValueError(
                f"fit takes {sorted(params)} only for the splitter of criterion='cv', and only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        given = self._given_alphas()
        with placement.in_float64():
            table, family = self._read(X)
            if self.criterion == "cv":
                routed: Any = process_routing(self, "fit", **params) if params else None
                splitter: Any = check_cv(self.cv)
                splits = splitter.split(table, y, **(routed.splitter.split if routed else {}))
                selection = self._cross_validate(table, family, samples.folds(splits, len(table), None), given)
            else:
                vars(self).pop("cv_results_", None)
                selection = self._select(table, family, given)
            self.alpha_ = selection.rho
            solution = self._fit_at(family, self.alpha_)
        selection.edges[selection.index] = count_edges(solution)
        self.selection_ = dataclasses.replace(selection, solution=with_names(solution, family.labels))
        return self

    def get_metadata_routing(self) -> Any:
        """Sends the metadata of `fit`, such as `groups`, to the splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        return MetadataRouter(owner=type(self).__name__).add(splitter=check_cv(self.cv), method_mapping=mapping)

    def _given_alphas(self) -> np.ndarray | None:
        if np.ndim(self.alphas) == 0:
            check_scalar(self.alphas, "alphas", Integral, min_val=2)
            return None
        alphas = np.asarray(self.alphas, object)
        if alphas.ndim != 1 or not alphas.size:
            raise ValueError(f"alphas must be a count or a list of one or more numbers, but has shape {alphas.shape}.")
        for alpha in alphas:
            check_number(alpha, "alpha", min_val=0, include_boundaries="neither")
        return np.sort(alphas.astype(float))[::-1]

    def _select(self, table: np.ndarray, family: Family, given: np.ndarray | None) -> Selection:
        alphas = grid_for(family, self.alphas * self.n_refinements, SPAN) if given is None else given
        # These count a point as failed unless it reaches the solver's aim, so the aim must be within reach.
        tol = min(self.tol, max(family.options["tol"], Tuned().default_tol(family.dtype) * family.size))
        options = family.options | {"tol": tol, "rhos": alphas, "weights": family.weights, "zeros": family.zeros}
        options["progress"] = bool(self.verbose) or None
        if self.criterion == "ebic":
            return select_ebic(family.cov, len(table), gamma=self.gamma, **options)
        seed = self.random_state
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)
        labelled = table if family.labels is None else Labelled(table, family.labels)
        return select_stars(labelled, threshold=self.threshold, seed=seed, **options)

    def _cross_validate(self, table: np.ndarray, family: Family, splits: Splits, given: np.ndarray | None) -> Selection:
        """A selection that lacks its solution. Sets `cv_results_`."""
        alphas = np.asarray(grid_for(family, self.alphas, SPAN)) if given is None else given
        parts = Samples.from_values(table, family.labels)
        scores, failure = self._score(parts, family, splits, alphas)
        if not np.isfinite(scores.mean(axis=0)).any():
            raise NoSolutionError(f"No alpha can be chosen, because each failed in some fold. {failure}")
        for _ in range(self.n_refinements - 1 if given is None else 0):
            more = _refined(alphas, scores.mean(axis=0), self.alphas)
            more_scores, more_failure = self._score(parts, family, splits, more)
            order = np.argsort(-np.concatenate([alphas, more]), kind="stable")
            alphas, scores = np.concatenate([alphas, more])[order], np.hstack([scores, more_scores])[:, order]
            failure = failure or more_failure

        rows = np.column_stack([scores, cross_val_score(EmpiricalCovariance(), table, cv=splits)])
        with np.errstate(invalid="ignore"):
            self.cv_results_ = {
                "alphas": np.append(alphas, 0),
                **{f"split{fold}_test_score": row for fold, row in enumerate(rows)},
                "mean_test_score": rows.mean(axis=0),
                "std_test_score": rows.std(axis=0),
            }
        fold_scores = np.where(np.isfinite(scores), scores, np.nan)
        failed = np.isnan(fold_scores.mean(axis=0))
        for message in parts.repairs.accounts("fold", parts.names):
            warnings.warn(message, SelectionWarning, stacklevel=3)
        if failed.any():
            message = f"The fits at alpha = {listed(alphas[failed])} failed and could not be chosen. {failure}"
            warnings.warn(message, SelectionWarning, stacklevel=3)
        return Selection(
            criterion="cv",
            rhos=alphas,
            index=_best(scores.mean(axis=0)),
            solution=None,  # type: ignore
            scores=fold_scores.mean(axis=0),
            failed=failed,
            edges=np.full(len(alphas), np.nan),
            fold_scores=fold_scores,
        )

    def _score(self, table: Samples, family: Family, splits: Splits, alphas: np.ndarray) -> tuple[np.ndarray, str]:
        """The held-out score of each fold at each alpha, and the cause of the first failure."""

        def part_of(fold: int) -> Part:
            # As in scikit-learn, the test rows are centred on their own mean, whatever `assume_centered` says.
            train_rows, test_rows = splits[fold]
            test = samples.covariance(table.values[test_rows], standardize=False)
            return table.only(train_rows).part(), lambda points: np.where(
                self._is_good(points.solutions), points.log_likelihoods(test), -np.inf
            )

        scores, failure = [], ""
        with progress_counter("folds", len(splits) * len(alphas), bool(self.verbose) or None) as advance:
            for fold, (part, row, failures) in enumerate(walk_parts(family, alphas, len(splits), part_of, advance)):
                scores.append(row)
                for index, result in failures:
                    part.raise_if_invalid(alphas[index], result)
                    if not (failure or self._is_good(result)):
                        cause = self._explain(part, alphas[index], result)
                        failure = f"At alpha = {alphas[index]:.4g} on fold {fold + 1} of {len(splits)}: {cause}"
        return np.array(scores), failure
