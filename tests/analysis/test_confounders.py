import numpy as np
import pandas as pd
import pytest

from gpumaps import explain

RNG = np.random.default_rng(0)
# Type 0 is split by the batch, and one of its islands is in two parts. Types 1 and 2 have both batches mixed.
ISLANDS = np.arange(300) % 5
CENTRES = np.array([[0, 0, 0], [0, 10, 0], [11, 5, 0], [0, 0, 40], [0, 14, 40]])
X = RNG.normal(size=(300, 3)) + CENTRES[ISLANDS]
BATCH = np.where(ISLANDS < 3, ISLANDS == 2, RNG.random(300) < 0.5)


def confounders(covariates):
    return [group.confounder for group in explain(X, X[:, :2], groups=ISLANDS, covariates=covariates).groups]


@pytest.mark.parametrize(
    "values",
    [
        np.where(BATCH, "late", "early"),
        np.where(BATCH, 3 * RNG.integers(0, 3, 300), 1 + 3 * RNG.integers(0, 3, 300)),
        np.exp(RNG.normal(size=300) + 5 * BATCH),
        np.where(BATCH, np.nan, RNG.random(300)),
        pd.to_datetime(RNG.integers(0, 90, 300) + 90 * BATCH, unit="D"),
    ],
    ids=["names", "numbered plates", "depth", "gaps", "dates"],
)
def test_the_column_that_splits_a_type_is_named_and_shuffled_ones_and_ids_are_not(values):
    others = {f"shuffled {seed}": np.random.default_rng(seed).permutation(values) for seed in range(10)}
    others["id"] = [f"cell{row}" for row in range(300)]
    assert confounders(others | {"cause": values}) == ["cause"] * 3 + [None] * 2
    assert confounders(pd.DataFrame(others)) == [None] * 5


def test_the_summary_and_the_frame_say_so_and_nothing_else_changes():
    found, plain = (explain(X, X[:, :2], groups=ISLANDS, covariates=given) for given in ({"batch": BATCH}, None))
    assert "in batch" in found.groups[2].summary and found.groups[3].summary == plain.groups[3].summary
    frame, same = found.to_frame(), ["label", "name", "size", "supported", "separation", "rule"]
    assert frame[same].equals(plain.to_frame()[same]) and list(frame["size"]) == [60] * 5
    assert list(frame["confounder"].notna()) == [True] * 3 + [False] * 2 and frame["rule"][0] == str(
        found.groups[0].rule
    )


def test_bad_covariates():
    with pytest.raises(TypeError, match="dict of named columns"):
        confounders(BATCH)
    with pytest.raises(ValueError, match=r"covariates\['batch'\]"):
        confounders({"batch": BATCH[:9]})
