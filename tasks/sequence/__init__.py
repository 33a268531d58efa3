"""Filtering and smoothing frames."""
