"""The back ends for CUDA. Importing this package imports neither Triton nor KeOps."""
