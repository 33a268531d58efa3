"""Terrain from radar."""
