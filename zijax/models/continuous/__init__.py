"""Inflation of a density: a mass at zero, a step over an interval, or a smooth ω(y)."""
