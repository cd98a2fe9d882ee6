import pytest

from gpumaps.methods import METHODS

BUILT_IN = sorted(name for name, kind in METHODS.items() if kind.__module__.startswith("gpumaps."))
SMALL_NETWORK = {"hidden": [64, 64]}


def build(name, **arguments):
    kind = METHODS[name]
    needed = {"loss": "fuzzy_cross_entropy"} if name == "map" else {}
    if getattr(kind, "encoder", None):
        needed = {"encoder": SMALL_NETWORK, "max_iter": 400}
    return kind(**{"random_state": 0, **needed, **arguments})


@pytest.fixture(scope="module", params=BUILT_IN)
def make(request):
    """Makes each estimator in turn, with default arguments but for small networks."""
    return lambda **arguments: build(request.param, **arguments)
