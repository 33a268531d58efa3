"""Getting a cluster."""
