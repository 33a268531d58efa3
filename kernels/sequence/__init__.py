"""Filtering and smoothing a sequence of images."""
