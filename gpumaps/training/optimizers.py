"""Update rules for coordinates and networks.

They follow torch's optimisers, so the trainer takes either. They are not subclasses, as making any torch
optimiser imports torch's compiler, which takes longer than mapping a small data set.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gpumaps.ops.optimizer_steps import adam_steps, momentum_step

# A parameter, its gradient and its state.
_Moving: TypeAlias = tuple[Tensor, Tensor, dict[str, Any]]


class UpdateRule:
    """The part of ``torch.optim.Optimizer`` that the trainer uses. A subclass supplies `update`."""

    def __init__(self, parameters: Iterable[Tensor], **options: Any) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": list(parameters), **options}]
        self.state: list[dict[str, Any]] = [{} for _ in self.param_groups[0]["params"]]

    def update(self, parameter: Tensor, gradient: Tensor, state: dict[str, Any], options: dict[str, Any]) -> None:
        """Move one parameter in place. `state` starts empty, and lasts from step to step."""
        raise NotImplementedError

    def step(self, closure: Callable[[], Tensor]) -> None:
        """Have `closure` compute the gradients, and follow them."""
        closure()
        options = self.param_groups[0]
        pairs = zip(options["params"], self.state, strict=True)
        if moving := [(p.detach(), p.grad, state) for p, state in pairs if p.grad is not None]:
            self._update_all(moving, options)

    def state_dict(self) -> dict[str, Any]:
        """What `load_state_dict` needs to go on from here."""
        return {"state": dict(enumerate(self.state))}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from a `state_dict`."""
        for place, parameter in enumerate(self.param_groups[0]["params"]):
            entries = saved["state"].get(place, {}).items()
            self.state[place] = {k: v.to(parameter.device) if isinstance(v, Tensor) else v for k, v in entries}

    def _update_all(self, moving: list[_Moving], options: dict[str, Any]) -> None:
        for parameter, gradient, state in moving:
            self.update(parameter, gradient, state, options)


class Momentum(UpdateRule):
    """Gradient descent with momentum, as t-SNE is trained.

    Parameters
    ----------
    parameters : iterable of tensors
    lr, momentum : float
    gains : bool
        Give each coordinate a factor that grows while its gradient keeps its sign, and shrinks when it flips.
    max_step : float
        The farthest that a point moves in one step.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float = 1.0,
        momentum: float = 0.8,
        gains: bool = True,
        max_step: float = math.inf,
    ) -> None:
        super().__init__(parameters, lr=lr, momentum=momentum, gains=gains, max_step=max_step)

    def update(self, parameter: Tensor, gradient: Tensor, state: dict[str, Any], options: dict[str, Any]) -> None:
        points = parameter if parameter.ndim == 2 else parameter.view(-1, 1)
        if not state:
            state.update(velocity=torch.zeros_like(points), gains=torch.ones_like(points))
        gains = state["gains"] if options["gains"] else None
        settings = (options["lr"], options["momentum"], options["max_step"])
        momentum_step(points, gradient.reshape(points.shape), state["velocity"], gains, *settings)


class Adam(UpdateRule):
    """Adam, with a short memory of sizes and a tiny `eps`, as suits coordinates.

    Parameters
    ----------
    parameters : iterable of tensors
    lr : float
    betas : pair of floats
    eps : float
    """

    def __init__(
        self, parameters: Iterable[Tensor], lr: float = 1.0, betas: tuple[float, float] = (0.9, 0.9), eps: float = 1e-12
    ) -> None:
        super().__init__(parameters, lr=lr, betas=betas, eps=eps)

    def update(self, parameter: Tensor, gradient: Tensor, state: dict[str, Any], options: dict[str, Any]) -> None:
        self._step_together([(parameter, gradient, state)], options)

    def _update_all(self, moving: list[_Moving], options: dict[str, Any]) -> None:
        if type(self).update is Adam.update:
            self._step_together(moving, options)
        else:  # A subclass has a rule of its own.
            super()._update_all(moving, options)

    def _step_together(self, moving: list[_Moving], options: dict[str, Any]) -> None:
        (first, second), rates = options["betas"], []
        for parameter, _, state in moving:
            if not state:
                state.update(steps=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
            state["steps"] += 1
            rates.append(options["lr"] * math.sqrt(1 - second ** state["steps"]) / (1 - first ** state["steps"]))
        parameters, gradients, states = map(list, zip(*moving, strict=True))
        means, squares = ([state[name] for state in states] for name in ("mean", "square"))
        adam_steps(parameters, gradients, means, squares, rates, (first, second), options["eps"])
