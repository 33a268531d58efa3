"""The fractal prior: quadtrees with a level, or a plane, at each node."""
