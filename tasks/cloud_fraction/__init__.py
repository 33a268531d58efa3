"""Cloud fraction."""
