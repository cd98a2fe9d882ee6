"""The bound step: a loss and its gradient over free coordinates, without autograd, and on CUDA as one graph."""
