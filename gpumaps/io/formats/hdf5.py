"""HDF5 files, which many programs fill in ways of their own."""

from pathlib import Path
from typing import Any

from gpumaps.io.dataset import Dataset
from gpumaps.io.extras import import_extra
from gpumaps.io.formats.single_cells import read_anndata, read_cell_ranger_h5
from gpumaps.io.named_arrays import from_arrays
from gpumaps.io.options import ReadOptions

_UNREAD = {
    "row_attrs": "a loom file. Read it with anndata.io.read_loom and save it with .write_h5ad.",
    "mod": "MuData. Read it with mudata, and save one of its modalities with .write_h5ad.",
    "assays": "an h5Seurat file. Convert it to .h5ad in R, with SeuratDisk::Convert.",
    "barcode_idx": "Cell Ranger's list of molecules. Name the filtered_feature_bc_matrix.h5 beside it.",
}


def read_hdf5(path: Path, options: ReadOptions) -> Dataset:
    """AnnData or Cell Ranger's matrix; or else the arrays in the file, by their paths."""
    with import_extra("h5py", "h5ad").File(path, "r") as file:
        for mark in _UNREAD.keys() & set(file):
            raise ValueError(f"It is {_UNREAD[mark]}")
        if "obs" in file and "var" in file:
            return read_anndata(file, options)
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)
        if any("pandas_type" in item.attrs for item in items.values()):
            raise ValueError("It is a store of pandas. Read it with pandas.read_hdf and save it with .to_parquet.")
        if any(f"{name}/barcodes" in items and f"{name}/indptr" in items for name in file):
            return read_cell_ranger_h5(file, options)
        return from_arrays({name: item for name, item in items.items() if hasattr(item, "dtype")}, options)
