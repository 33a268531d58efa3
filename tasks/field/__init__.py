"""Solving a field, in tiles or in windows."""
