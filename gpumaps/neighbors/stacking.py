"""Fitted rows and new ones as one matrix, of the fitted rows' kind."""

import numpy as np
from scipy import sparse

from gpumaps.runtime.memory import require_memory
from gpumaps.validation.arrays import MAP_THE_FILE, Matrix, converted_on_disk, dense, is_mapped


def stack_rows(old: Matrix, new: Matrix) -> Matrix:
    """The `new` rows under the `old`; on disk if those are."""
    if sparse.issparse(old):
        return sparse.vstack([old, sparse.csr_array(new)], format="csr", dtype=old.dtype)
    n, shape = len(old), (len(old) + new.shape[0], old.shape[1])
    if not is_mapped(old):
        require_memory(shape[0] * shape[1] * old.itemsize, "A copy of the old rows and the new", MAP_THE_FILE)
        return np.concatenate([old, dense(new)], dtype=old.dtype)

    def read(numbers: np.ndarray) -> np.ndarray:
        start, stop = numbers[0, 0], numbers[-1, 0] + 1
        return np.concatenate([old[start:stop], dense(new[max(start - n, 0) : max(stop - n, 0)])])

    return converted_on_disk(np.broadcast_to(np.arange(shape[0])[:, None], shape), read, old.dtype)
