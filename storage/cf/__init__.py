"""What CF says of a dataset's names, units, times and grids. Nothing here opens a file."""
