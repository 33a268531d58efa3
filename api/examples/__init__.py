"""Simulated granules, and the demo that runs them."""
