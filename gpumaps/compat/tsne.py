"""t-SNE with scikit-learn's arguments."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, Self

from gpumaps import methods
from gpumaps.compat.adapter import Adapter, with_options
from gpumaps.validation.arguments import Positive


@dataclass(eq=False, repr=False)
class TSNE(Adapter):
    """`gpumaps.TSNE`, with the arguments of ``sklearn.manifold.TSNE``. It can also `transform`.

    `angle`, `n_iter_without_progress` and `min_grad_norm` are accepted and have no effect. `n_iter` is the name that
    `max_iter` had before scikit-learn 1.5.

    Attributes
    ----------
    embedding_ : array of shape (n, n_components)
    kl_divergence_ : float
        At the last step.
    n_iter_ : int
    estimator_ : gpumaps.TSNE
        What was fitted.
    """

    n_components: int = 2
    _: KW_ONLY
    perplexity: Any = 30.0
    early_exaggeration: Any = 12.0
    learning_rate: Positive | Literal["auto"] = "auto"
    max_iter: Any = 1000
    n_iter_without_progress: Any = 300
    min_grad_norm: Any = 1e-7
    metric: Any = "euclidean"
    metric_params: dict[str, Any] | None = None
    init: Any = "pca"
    verbose: Any = 0
    random_state: Any = None
    method: Literal["barnes_hut", "exact"] = "barnes_hut"
    angle: Any = 0.5
    n_jobs: Any = None
    n_iter: Any = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Make the map of `X`. `y` is not used."""
        given = self._checked(TSNE)
        estimator = methods.TSNE(
            given.n_components,
            metric=with_options(given.metric, given.metric_params),
            max_iter=given.n_iter or given.max_iter,
            learning_rate=None if isinstance(given.learning_rate, str) else given.learning_rate,
            repulsion="exact" if given.method == "exact" else "auto",
            tail=0.0,  # So that the divergence is the one that scikit-learn reports.
            n_jobs=None if given.n_jobs == -1 else given.n_jobs,
            verbose=bool(given.verbose),
            **{name: getattr(given, name) for name in ("perplexity", "early_exaggeration", "init", "random_state")},
        )
        self._fit(estimator, X)
        self.kl_divergence_ = (estimator.history_["loss"] or [float("nan")])[-1]
        return self
