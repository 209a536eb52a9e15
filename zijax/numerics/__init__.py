"""Stable elementwise functions. Private."""
