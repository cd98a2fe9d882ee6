"""A method's arguments as a config writes them, made into the objects that its estimator takes."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from gpumaps.config.own_code import MARKS, import_paths, imported, made
from gpumaps.validation.arguments import unknown_name

OF_TRAINING = ("callbacks", "optimizer", "plan")
"""The arguments that placing rows does not need."""


def make_arguments(written: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """Trusted arguments as objects. A network gets the same first weights in every process, and after a resume."""
    import torch  # It is slow to import.

    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return {key: _MAKERS.get(key, made)(value) for key, value in written.items()}


def _encoder(written: Any) -> Any:
    """`head` is ours, unless the user's class has an argument of that name."""
    has_head = isinstance(written, Mapping) and {"class", "head"} <= written.keys()
    if not has_head or "head" in inspect.signature(imported(written["class"])).parameters:
        return made(written)
    return {"module": made(_without(written, "head")), "head": written["head"]}


def _loss(written: Any) -> Any:
    """A sum may have terms of the user's own, under any names."""
    from gpumaps.losses.registry import as_loss

    if not isinstance(written, Mapping) or not any(import_paths(written)):
        return written
    terms = []
    for name, term in ({"": written} if written.keys() & MARKS else written).items():
        if isinstance(term, Mapping) and "class" in term:
            loss = as_loss(made(_without(term, "weight")))
            terms.append(term["weight"] * loss if "weight" in term else loss)
        else:
            terms.append(as_loss({name: made(term)}))
    return sum(terms[1:], terms[0])


def _optimizer(written: Any) -> Any:
    from gpumaps.training import Adam, Momentum

    options = {"name": written} if isinstance(written, str) else written
    if not isinstance(options, Mapping) or options.keys() & MARKS:
        return made(options, called=False)
    known = {"adam": Adam, "momentum": Momentum}
    if (kind := known.get(str(options.get("name")).lower())) is None:
        raise ValueError(unknown_name("optimizer", options.get("name"), known) + " Or give {class: torch.optim.SGD}.")
    return partial(kind, **_checked(kind, _without(options, "name"), "the optimizer", needs_all=False))


def _plan(written: Any) -> Any:
    from gpumaps.training import Plan

    if not isinstance(written, Mapping) or written.keys() & MARKS:
        return made(written)
    plan = _checked(Plan, written, "the plan")
    if not isinstance(plan["phases"], list):
        raise ValueError("A plan's phases are a list, such as [{steps: 500, learning_rate: 0.5}].")
    makers: dict[str, Callable[[Any], Any]] = {"phases": lambda phases: [*map(_phase, phases)], "optimizer": _optimizer}
    return Plan(**{key: makers.get(key, made)(value) for key, value in plan.items()})


def _phase(written: Any) -> Any:
    from gpumaps.training import Phase

    phase = _checked(Phase, written, "a phase")
    for key in ("loss", "optimizer"):
        if isinstance(phase.get(key), Mapping):
            phase[key] = {name: _schedule(schedule) for name, schedule in phase[key].items()}
    return Phase(**phase | {"learning_rate": _schedule(phase["learning_rate"])})


def _schedule(written: Any) -> Any:
    from gpumaps.training import Ramp

    is_ramp = isinstance(written, Mapping) and not written.keys() & MARKS
    return Ramp(**_checked(Ramp, written, "a schedule")) if is_ramp else made(written)


def _callbacks(written: Any) -> Any:
    return made([written] if isinstance(written, Mapping) else written)


def _checked(kind: Any, written: Any, what: str, needs_all: bool = True) -> dict[str, Any]:
    parameters = inspect.signature(kind).parameters
    needed = [name for name, parameter in parameters.items() if needs_all and parameter.default is parameter.empty]
    for key in written.keys() - parameters.keys() if isinstance(written, Mapping) else ():
        raise ValueError(unknown_name(f"key of {what}", key, parameters))
    if not isinstance(written, Mapping) or set(needed) - written.keys():
        raise ValueError(f"{what.capitalize()} needs the keys {' and '.join(needed)}; got {written!r}.")
    return dict(written)


def _without(written: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in written.items() if name != key}


_MAKERS = {"encoder": _encoder, "loss": _loss, "optimizer": _optimizer, "plan": _plan, "callbacks": _callbacks}
