"""Exact sparse Cholesky and selected inversion for stencils on a grid, by nested dissection."""
