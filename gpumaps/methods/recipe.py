"""A method as a recipe: a loss, a start and a plan."""

from typing import Any, ClassVar, get_args

from torch import Tensor

from gpumaps.arguments import Positive, Steps
from gpumaps.graph import Data
from gpumaps.graph.metrics import Metric
from gpumaps.graph.starts import Start, check_start, make_start
from gpumaps.losses import Loss
from gpumaps.methods.base import Estimator
from gpumaps.models import Coordinates
from gpumaps.training import Phase, Plan, Ramp, Trainer, whole_batches


class Recipe(Estimator, abstract=True):
    """The base of methods that lower a loss over a map. A subclass needs only `make_loss`.

    Parameters
    ----------
    metric : str
        How rows are compared. With "precomputed", `X` is a square matrix of distances, dense or sparse.
    init : {"auto", "pca", "spectral", "random"} or array of shape (n, n_components)
        Where the points start. Without features to take axes from, "pca" becomes "spectral".
    max_iter : int, optional
        The steps to take; by default the method chooses.
    learning_rate : float, optional
        By default the method chooses.
    **shared
        See `Estimator`.
    """

    metric: Metric = "euclidean"
    init: Any = "auto"
    max_iter: Steps | None = None
    learning_rate: Positive | None = None

    default_start: ClassVar[Start] = "pca"
    start_deviation: ClassVar[float] = 1.0

    def make_loss(self) -> Loss:
        """A new loss, not yet prepared."""
        raise NotImplementedError

    def make_plan(self, data: Data) -> Plan:
        """How to train free coordinates. `loss_` is prepared by now."""
        return Plan([Phase(self.steps(500), Ramp(self.learning_rate or 0.5, 0))])

    def make_start(self, data: Data) -> Tensor:
        """Where the points start. `loss_` is prepared by now."""
        automatic = isinstance(self.init, str) and self.init == "auto"
        return make_start(self.default_start if automatic else self.init, data, self.start_deviation)

    def steps(self, default: int) -> int:
        """`max_iter`, or `default` if that was not given."""
        return default if self.max_iter is None else self.max_iter

    def check_params(self) -> None:
        super().check_params()
        if self.init is None or (isinstance(self.init, str) and self.init not in get_args(Start)):
            raise ValueError(f"init must be one of {', '.join(get_args(Start))}, or an array; got {self.init!r}.")
        self.make_loss()

    def _fit(self, data: Data) -> Tensor:
        if not isinstance(self.init, str):
            check_start(self.init, (data.n, data.n_components))
        self.loss_ = self.make_loss().to(data.device)
        self.loss_.prepare(data)
        self.model_ = Coordinates(self.make_start(data))
        trainer = Trainer(self.model_, self.loss_, self.make_plan(data), whole_batches(data), self.callbacks or ())
        self.history_ = trainer.run()
        for edges in self.loss_.graphs():
            edges.forget_derived()
        return self.model_()
