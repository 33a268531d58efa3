"""From bytes to datasets and tables."""
