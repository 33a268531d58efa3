"""One reader for each satellite product."""
