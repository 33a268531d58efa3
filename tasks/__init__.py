"""What one worker does: read a region, call kernels, write a region."""
