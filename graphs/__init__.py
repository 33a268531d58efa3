"""Which tasks run, on which pieces, in what order. No numerics."""
