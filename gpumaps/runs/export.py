"""A run's encoder or projection, after the run's steps, as an ONNX file."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gpumaps import __version__
from gpumaps.io.atomic import atomic_path
from gpumaps.io.extras import import_extra
from gpumaps.runs.finished import open_run
from gpumaps.runs.folder import NEEDED, check_file
from gpumaps.runs.models import load_model

_OPSET = 18  # The oldest that torch writes, and so the one that most runtimes read.
_MOST_ROWS = 2**31 - 1  # Without a bound, torch 2.6 fixes the batch at the size of the example.


def export_run(folder: Path, out: Path, overwrite: bool, double: bool = False, trust_code: bool = False) -> int:
    """Write a graph from "rows", as a file holds them, to "points". Returns how many columns it takes."""
    config, steps = open_run(folder)
    dtype, modules = torch.float64 if double else torch.float32, nn.Sequential()
    for step in steps.fitted:
        try:
            modules.append(step.to_module(dtype))
        except NotImplementedError as reason:
            raise ValueError(
                f"The run's step {step.name!r} cannot be exported, as {reason}. Place rows with gpumaps transform, or "
                "fit a run on a file of the finished features and export that."
            ) from None
    model = load_model(folder, config, "cpu", trust_code)
    if not hasattr(model, "to_module"):
        raise ValueError(
            f"This {type(model).__name__} has no encoder: it places rows by a search among the fitted ones, which "
            "cannot be exported. Fit it again with method.encoder=mlp, or use gpumaps transform."
        )
    check_file(out, overwrite, [config.data.path, *(folder / name for name in NEEDED)])
    for module in ("onnx", "onnxscript"):
        import_extra(module, "onnx", "Exporting")
    # Many runtimes have no float64, so a PCA that was fitted in it gives that up unless it is asked for.
    encoder = model.to_module() if double else model.to_module().float()
    if len(shape := model._fit.row_shape) > 1 and encoder.scaling is None:  # The user's own network takes images.
        encoder = nn.Sequential(nn.Unflatten(1, shape), encoder)
    graph = _traced(_FromFileRows(modules, encoder), steps.selection.n_features, dtype)
    graph.producer_name, graph.producer_version = "gpumaps", __version__
    for key, value in {"method": type(model).__name__, "columns": json.dumps(steps.selection.columns)}.items():
        graph.metadata_props.add(key=key, value=value)
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(out, overwrite) as temporary:
        temporary.write_bytes(graph.SerializeToString())
    return steps.selection.n_features


class _FromFileRows(nn.Module):
    """What `gpumaps transform` does to flat rows of numbers. A row that it would refuse or drop gets NaN."""

    def __init__(self, steps: nn.Module, encoder: nn.Module) -> None:
        super().__init__()
        self.steps, self.encoder = steps, encoder

    def forward(self, rows: Tensor) -> Tensor:
        rows = self.steps(rows)
        # A runtime's ReLU or argmax may turn NaN into a plausible point.
        is_broken = (rows - rows).sum(dim=1, keepdim=True).isnan()
        return self.encoder(rows).to(rows.dtype).masked_fill(is_broken, torch.nan)


def _traced(module: nn.Module, n_columns: int, dtype: torch.dtype) -> Any:
    """The module's ONNX model, for any number of rows."""
    from onnx.helper import find_min_ir_version_for

    with _quiet_exporter():
        program = torch.onnx.export(
            module.eval(),
            (torch.zeros((3, n_columns), dtype=dtype, device="cpu"),),
            input_names=["rows"],
            output_names=["points"],
            dynamic_shapes=({0: torch.export.Dim("batch", max=_MOST_ROWS)},),
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    # A runtime refuses an IR version that is newer than it knows.
    model.ir_version = find_min_ir_version_for(model.opset_import, ignore_unknown=True)
    graph = model.graph
    if not graph.input[0].type.tensor_type.shape.dim[0].dim_param:
        raise ValueError(f"Torch {torch.__version__} exports this model for one batch size only. Upgrade torch.")
    # The exporter's notes are tracebacks, with the paths of the user's machine.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        part.ClearField("metadata_props")
    return model


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """It warns of its own internals, and of packages that it could have used."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
