"""Reading a stream, its sample, and the windows in which an encoder meets the rest of it."""

import os

import numpy as np
import pytest
import torch
from scipy.stats import chisquare
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from gpumaps.graph import Data
from gpumaps.training.stream_windows import StreamWindows
from gpumaps.training.streams import sample_stream

# The first column is a row's number.
X = np.column_stack([np.arange(3000), np.random.default_rng(0).normal(size=(3000, 2))]).astype(np.float32)


class Items(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items() if callable(self.items) else self.items)


def chunked(items, **options):
    return DataLoader(Items(items), batch_size=None, **options)


def in_one_buffer():
    buffer = np.empty((100, 3), np.float32)
    for chunk in np.split(X, 30):
        buffer[:] = chunk
        yield buffer


def damaged():
    yield X[:5]
    raise ValueError("b.parquet is damaged. Copy it again.")


def dying():
    os._exit(3)


ROWS = TensorDataset(torch.from_numpy(X), torch.arange(3000) % 7)
FORMS = {
    "dataset": ROWS,
    "rows": Items(X),
    "lists": Items(X.tolist()),
    "batches": DataLoader(ROWS, batch_size=64),
    "chunks": chunked(np.split(X, [1, 1, 700, 2990])),
    "one buffer": chunked(in_one_buffer),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_stream_gives_the_same_sample(form):
    state, sample = torch.get_rng_state(), sample_stream(FORMS[form], 200, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert sample.n_rows == 3000 and len(sample.numbers) == 200 and (np.diff(sample.numbers) > 0).all()
    assert np.array_equal(sample.rows, X[sample.numbers])
    assert np.array_equal(sample.numbers, sample_stream(chunked([X]), 200, seed=1).numbers)


def test_the_sample_is_uniform_and_a_short_stream_is_taken_whole():
    numbers = np.concatenate([sample_stream(chunked([X[:100]]), 20, seed).numbers for seed in range(300)])
    assert chisquare(np.bincount(numbers, minlength=100)).pvalue > 0.05
    assert np.array_equal(sample_stream(FORMS["chunks"]).rows, X)


def test_labels_come_from_y_or_when_asked_from_the_stream():
    assert sample_stream(ROWS, 50).labels is None
    for stream in (ROWS, DataLoader(ROWS, batch_size=64, shuffle=True)):
        sample = sample_stream(stream, 50, y="stream")
        assert np.array_equal(sample.labels, sample.rows[:, 0] % 7)
    sample = sample_stream(FORMS["chunks"], 50, y=np.arange(3000) * 2)
    assert np.array_equal(sample.labels, 2 * sample.numbers)


@pytest.mark.parametrize(
    ("stream", "y", "kind", "message"),
    [
        (chunked([]), None, ValueError, "is empty"),
        (chunked([X[:0]]), None, ValueError, "is empty"),
        (chunked([X[:5], X[:5, :2]]), None, ValueError, r"Row 5 .* shape \(2,\), but .* \(3,\)"),
        (Items([X[:5], X[:4]]), None, ValueError, "batch_size=None"),
        (chunked([X[:5], X[:5] * np.nan]), None, ValueError, "Row 5 of the stream contains NaN"),
        (Items([{"row": X[0]}]), None, TypeError, "gave a dict"),
        (Items(X), "stream", ValueError, r"Yield \(row, label\)"),
        (ROWS, np.zeros(3001), ValueError, "y has 3,001 labels"),
        (ROWS, np.zeros(10), ValueError, "from row 10 on"),
        (DataLoader(ROWS, shuffle=True), np.zeros(3000), ValueError, "shuffles"),
        (chunked(damaged), None, ValueError, r"^b.parquet is damaged. Copy it again.$"),
        (chunked(damaged, num_workers=1), None, ValueError, r"^b.parquet is damaged. Copy it again.$"),
        (chunked(dying, num_workers=1), None, ChildProcessError, "worker of the DataLoader died"),
    ],
)
def test_a_bad_stream_names_its_cause(stream, y, kind, message):
    with pytest.raises(kind, match=message):
        sample_stream(stream, y=y)


def windows_of(stream, size, steps, first_step=0):
    """The rows of each window that a stage in batches of 50 trains on, by its first step."""
    sample, found = sample_stream(stream, size), {}

    def note(window, is_midway):
        found[step] = window.data.X[:, 0].astype(int)
        return lambda step: None

    with StreamWindows(sample, Data(sample.rows), np.arange(10)).batches("stage", steps, 50, note) as batches:
        for step in range(first_step, steps):
            batches(step)
    return sample.numbers, found


@pytest.mark.parametrize("size", [200, 1000, 2990])
def test_windows_cover_the_stream_and_each_has_rows_from_all_along_it(size):
    sampled, windows = windows_of(FORMS["chunks"], size, 300)
    assert set(np.concatenate([sampled, *windows.values()])) == set(range(3000))
    for rows in windows.values():
        assert len(set(rows)) == size and np.array_equal(rows[:10], sampled[:10])
        assert np.bincount(rows // 1000, minlength=3).min() > size / 20
    _, resumed = windows_of(FORMS["dataset"], size, 300, first_step=157)
    assert len(resumed) > 1
    for step, rows in resumed.items():
        assert np.array_equal(rows, windows[max(first for first in windows if first <= step)])


def test_a_stream_that_does_not_start_again_is_refused():
    with pytest.raises(ValueError, match="3,000 rows at first, and then 0"):
        windows_of(chunked(iter([X])), 100, 10)
