"""The bound step: a loss and its gradient over free coordinates, without autograd, and on CUDA as one graph.

The loss's `forward` runs in every step, but its sums give stand-ins, which are tensors that have no values yet. What it
does with them is written on a tape, which then runs the kernels and adds their gradients into one tensor. The first
step is an ordinary one, which the tape must match in value and gradient.

If a later step does something that a tape cannot hold, the tape so far is worked out under autograd, and the fit goes
on unbound. `forward` runs a second time only if that step gave a sum to an autograd function or to a tensor's ``data``.

Two things go unnoticed. One is changing ``Z.data`` after summing over it. The other is reading back what
`Batch.remember` has just been given, in a branch that the first step did not take.
"""
