"""Fitted models that users hold."""
