"""Clear-sky probability and cloud fraction from a cloud mask."""
