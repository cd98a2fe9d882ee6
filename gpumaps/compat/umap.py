"""UMAP with umap-learn's arguments."""

from dataclasses import dataclass
from typing import Any, Self

from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from gpumaps import methods
from gpumaps.compat.adapter import Adapter, with_options
from gpumaps.validation.arguments import NonNegative, Positive, Steps


@dataclass(eq=False, repr=False)
class UMAP(Adapter):
    """`gpumaps.UMAP`, with the arguments of ``umap.UMAP`` in their order.

    Those that only tune how umap-learn works, such as `low_memory`, are accepted and have no effect. One that would
    change the map and that gpumaps lacks, such as `set_op_mix_ratio`, is an error in `fit`. With `densmap`,
    `density_weight` is half of `dens_lambda`.

    Attributes
    ----------
    embedding_ : array of shape (n, n_components)
    graph_ : SciPy CSR matrix of shape (n, n)
        The fuzzy graph.
    estimator_ : gpumaps.UMAP
        What was fitted.
    """

    n_neighbors: int = 15
    n_components: int = 2
    metric: Any = "euclidean"
    metric_kwds: dict[str, Any] | None = None
    output_metric: Any = "euclidean"
    output_metric_kwds: Any = None
    n_epochs: Steps | None = None
    learning_rate: Positive = 1.0
    init: Any = "spectral"
    min_dist: float = 0.1
    spread: Positive = 1.0
    low_memory: Any = True
    n_jobs: Any = -1
    set_op_mix_ratio: Any = 1.0
    local_connectivity: Any = 1.0
    repulsion_strength: NonNegative = 1.0
    negative_sample_rate: NonNegative = 5
    transform_queue_size: Any = 4.0
    a: Any = None
    b: Any = None
    random_state: Any = None
    angular_rp_forest: Any = False
    target_n_neighbors: Any = -1
    target_metric: Any = "categorical"
    target_metric_kwds: Any = None
    target_weight: Any = 0.5
    transform_seed: Any = 42
    transform_mode: Any = "embedding"
    force_approximation_algorithm: Any = False
    verbose: Any = False
    tqdm_kwds: Any = None
    unique: Any = False
    densmap: Any = False
    dens_lambda: NonNegative = 2.0
    dens_frac: Any = 0.3
    dens_var_shift: Any = 0.1
    output_dens: Any = False
    disconnection_distance: Any = None
    precomputed_knn: Any = (None, None, None)

    def fit(self, X: Any, y: Any = None, ensure_all_finite: Any = True, force_all_finite: Any = True) -> Self:
        """Make the map of `X`, supervised by `y` if it is given. The rows must be finite, whatever the last two say."""
        given = self._checked(UMAP)
        self._refuse_unless(
            output_metric=("euclidean", "l2"),
            output_metric_kwds=(None, {}),
            set_op_mix_ratio=(1.0,),
            local_connectivity=(1.0,),
            target_n_neighbors=(-1, self.n_neighbors),
            target_metric_kwds=(None, {}),
            transform_mode=("embedding",),
            output_dens=(False,),
            disconnection_distance=(None,),
        )
        if self.densmap:
            self._refuse_unless(dens_frac=(0.3,), dens_var_shift=(0.1,))
        shared = ("n_neighbors", "min_dist", "spread", "a", "b", "random_state", "target_metric", "target_weight")
        estimator = methods.UMAP(
            given.n_components,
            metric=with_options(given.metric, given.metric_kwds),
            init="spectral" if isinstance(given.init, str) and given.init == "tswspectral" else given.init,
            max_iter=given.n_epochs,
            # Each is scaled so that umap-learn's default gives ours.
            learning_rate=0.5 * given.spread * given.learning_rate,
            negative_sample_rate=7 / 5 * given.negative_sample_rate * given.repulsion_strength,
            density_weight=given.dens_lambda / 2 if given.densmap else 0.0,
            n_jobs=None if given.n_jobs == -1 else given.n_jobs,
            verbose=bool(given.verbose),
            **{name: getattr(given, name) for name in shared},
        )
        knn = tuple((self.precomputed_knn or (None,))[:2])
        self._fit(estimator, X, y, None if knn[0] is None else knn)
        return self._with_graph()

    def update(self, X: Any, ensure_all_finite: Any = True, force_all_finite: Any = True) -> Self:
        """Add rows to the fitted map, as `gpumaps.UMAP.update` does."""
        check_is_fitted(self)
        self.embedding_, self.n_features_in_ = self.estimator_.update(X).embedding_, self.estimator_.n_features_in_
        return self._with_graph()

    def transform(self, X: Any, ensure_all_finite: Any = True, force_all_finite: Any = True) -> Any:
        """Place new rows on the fitted map. They too must be finite."""
        check_is_fitted(self)
        return self.estimator_.transform(X)

    def inverse_transform(self, X: Any) -> Any:
        """The rows that points on the map stand for."""
        check_is_fitted(self)
        return self.estimator_.inverse_transform(X)

    def _with_graph(self) -> Self:
        self.graph_ = sparse.csr_matrix(self.estimator_.graph_)
        return self
