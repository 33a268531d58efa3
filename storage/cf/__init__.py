"""What CF says of names, units, times and grids."""
