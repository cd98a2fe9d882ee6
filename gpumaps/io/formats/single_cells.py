"""AnnData, and Cell Ranger's folders and HDF5 files. Each gives a row for each cell."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from gpumaps.io.compression import bare_name
from gpumaps.io.dataset import Dataset, as_text
from gpumaps.io.extras import import_extra
from gpumaps.io.formats.arrays import read_matrix_market
from gpumaps.io.memory_check import require_room
from gpumaps.io.named_arrays import as_features, choose_key
from gpumaps.io.naming import naming
from gpumaps.io.options import ReadOptions
from gpumaps.io.tables.delimited import TextFile
from gpumaps.validation.names import distinct, find, listed

_GENES = "Gene Expression"


def is_cell_ranger_matrix(path: Path) -> bool:
    """Whether a file is a matrix.mtx with its barcodes and its genes beside it."""
    return _lists_beside(path) is not None


def read_cell_ranger(path: Path, options: ReadOptions) -> Dataset:
    """A matrix.mtx, which has a row for each gene, and the two lists that name its rows and columns."""
    counts, lists = read_matrix_market(path)["X"], []
    for file, size in zip(_lists_beside(path) or (), counts.shape, strict=True):
        with naming(file):
            lists.append([cells for _, cells in TextFile(file, ReadOptions(delimiter="\t", encoding=options.encoding))])
            if len(lists[-1]) != size:
                raise ValueError(f"It has {len(lists[-1]):,} lines, but the matrix has {size:,} of them.")
    features, barcodes = lists
    kinds = [cells[2] if len(cells) > 2 else _GENES for cells in features]
    return _by_cell(counts.T, [cells[0] for cells in barcodes], [cells[:2][-1] for cells in features], kinds, options)


def read_cell_ranger_h5(file: Any, options: ReadOptions) -> Dataset:
    """Since version 3 there is one matrix. Before it there was one for each genome, which `data.key` chooses."""
    genomes = {name: group for name, group in file.items() if "barcodes" in group}
    group = genomes["matrix" if "matrix" in genomes else choose_key(dict.fromkeys(genomes), options.key)]
    require_room(2 * _stored_size(group))
    counts = sparse.csr_array(
        tuple(group[part][()] for part in ("data", "indices", "indptr")), group["shape"][()][::-1]
    )
    counts.check_format(full_check=True)
    barcodes = as_text(group["barcodes"][()])
    if "features" not in group:
        names = as_text(group["gene_names"][()])
        return _by_cell(counts, barcodes, names, [_GENES] * len(names), options.model_copy(update={"key": None}))
    names, kinds = (as_text(group["features"][part][()]) for part in ("name", "feature_type"))
    return _by_cell(counts, barcodes, names, kinds, options)


def read_anndata(file: Any, options: ReadOptions) -> Dataset:
    """X, or the layer, `obsm` entry or raw that `data.key` names, with all of `obs`. Nothing else is read."""
    anndata = import_extra("anndata", "h5ad")
    if "encoding-type" in file.attrs:
        read, parts = _read_element, file
    else:  # Before anndata 0.8 the parts did not say how they were stored.
        require_room(_stored_size(file))
        cells = anndata.read_h5ad(file.filename)
        read, parts = (
            (lambda element: element),
            {name: getattr(cells, name) for name in ("X", "obs", "var", "obsm", "layers")},
        )
    # Each matrix, with the table that names its columns.
    found = {name: (part, None) for name, part in parts.get("obsm", {}).items()}
    if "raw/X" in parts:
        found["raw"] = parts["raw/X"], parts["raw/var"]
    found |= {name: (part, parts["var"]) for name, part in {"X": parts.get("X"), **parts.get("layers", {})}.items()}
    found = {name: pair for name, pair in found.items() if name and pair[0] is not None}
    matrix, genes = found[choose_key(dict.fromkeys(found), options.key)]
    obs = read(parts["obs"])
    names = distinct([obs.index.name or "index", *obs.columns])
    carried = dict(zip(names, map(as_text, [obs.index, *(values for _, values in obs.items())]), strict=True))
    return Dataset(as_features(read(matrix)), None if genes is None else distinct(read(genes).index), carried)


def _read_element(element: Any) -> Any:
    require_room(_stored_size(element))
    return import_extra("anndata.io", "h5ad").read_elem(element)


def _stored_size(element: Any) -> int:
    return element.nbytes if hasattr(element, "nbytes") else sum(map(_stored_size, element.values()))


def _lists_beside(matrix: Path) -> tuple[Path, Path] | None:
    """The features and the barcodes. In GEO, all three files have their sample's name in front."""
    if not (name := re.fullmatch(r"(.*)matrix\.mtx", bare_name(matrix).name)):
        return None

    def beside(*kinds: str) -> Path | None:
        ends = dict.fromkeys(["", ".gz", matrix.name.removeprefix(name[0])])
        paths = (matrix.with_name(f"{name[1]}{kind}.tsv{end}") for kind in kinds for end in ends)
        return next(filter(Path.is_file, paths), None)

    features, barcodes = beside("features", "genes"), beside("barcodes")
    return (features, barcodes) if features and barcodes else None


def _by_cell(counts: Any, barcodes: Any, names: Any, kinds: Any, options: ReadOptions) -> Dataset:
    """The features of one kind, as genes, antibodies and peaks are on scales of their own."""
    present = list(dict.fromkeys(kinds))
    usual = _GENES if _GENES in present else present[0]
    kind = usual if options.key is None else present[find(options.key, present, "data.key", "kind of feature")]
    X, chosen, notes = as_features(counts), np.flatnonzero(np.array(kinds) == kind), []
    if others := [repr(other) for other in present if other != kind]:
        X, notes = X[:, chosen], [f"Took the features of {kind!r}, and not {listed(others)} (see data.key)."]
    return Dataset(X, distinct(names[place] for place in chosen), {"barcode": as_text(barcodes)}, notes=tuple(notes))
