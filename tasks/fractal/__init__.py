"""The fractal prior."""
