"""One retrieval over many granules."""
