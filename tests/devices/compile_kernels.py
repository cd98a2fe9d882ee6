"""Compile what the Triton back end would launch, which needs no GPU, and print a line for each result.

It is a script because Triton cannot compile in a process that imported it as an interpreter.
"""

import re
import sys
from dataclasses import replace

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from gpumaps.ops import Edges, Ring, Triplets
from gpumaps.ops.backends import triton as kernels
from gpumaps.ops.backends.triton import distance_tables, mesh, optimizer_steps, pairs, tiles
from gpumaps.ops.grid import fit_grid
from gpumaps.ops.lookup_table import tabulate
from gpumaps.ops.negative_sampling import RingPositions
from gpumaps.ops.weight_table import WeightTables


def compile_instead(kernel, n_rows, device, *arguments, **constants):
    given = dict(zip(kernel.arg_names, arguments, strict=False))
    constants |= {name: None for name, value in given.items() if value is None}
    signature = {name: "constexpr" if name in constants else mangle_type(given[name]) for name in kernel.arg_names}
    for sm in (80, 90):
        compiled = triton.compile(ASTSource(kernel, signature, constants), target=GPUTarget("cuda", sm, 32))
        kind = "cubin" if compiled.asm["cubin"].startswith(b"\x7fELF") else "other"
        widths = set(re.findall(r"tt\.addptr .*[ x<](i\d+)>? loc", compiled.asm["ttir"]))
        sys.stdout.write(f"{kernel.__name__} sm_{sm} {kind} offsets={','.join(sorted(widths))}\n")


for module in (distance_tables, mesh, optimizer_steps, pairs, tiles):
    module.launch = compile_instead

# Each optional input present and absent, and rows both short and long.
for d, f, degree, optional in ((2, lambda s: 1 / (1 + s), 1, None), (3, torch.log1p, 60, torch.ones(5))):
    Z, table, ends = torch.rand(5, d), tabulate(f), torch.zeros(5, degree, dtype=torch.int32)

    def given(value, optional=optional):
        return None if optional is None else value

    edges = replace(Edges.from_rows(ends), scales=given(torch.ones(ends.numel())))
    grid, ring = fit_grid(Z, 0.5), Ring.draw(5, 2, np.random.default_rng(0))
    kernels.sum_edges(Z, Z, edges, table, optional)
    tables = WeightTables(edges)
    kernels.sum_edges(Z, Z, tables.levels, tables.tabulate(lambda s, w, f=f: w * f(s), None), optional)
    kernels.sum_drawn(Z, Z, torch.ones(5, 1), optional, table)
    kernels.sum_ring(Z, ring, table, optional, given(RingPositions.of(ring.order, slice(1, 3))))
    kernels.sum_exact(Z, given(Z), table, optional)
    kernels.sum_triplets(Z, Triplets.from_pairs(ends, ends), table)
    kernels.sum_stress(Z, Z, torch.ones(5, 5), given(torch.ones(5, 5)), 0)
    kernels.lay_mesh(Z, grid.shape, 0.1, table)
    kernels.spread(Z, optional, grid)
    kernels.gather(Z, torch.ones(grid.shape), grid)
    kernels.momentum_step(Z, Z, Z, given(Z), 1, 0, 5)
    kernels.difference_tables(Z[None], Z[None], d - 1)
kernels.adam_step(Z, Z, Z, Z, 1, (0, 0.9), 0)
