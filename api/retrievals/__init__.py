"""One module for each retrieval: its Python function."""
