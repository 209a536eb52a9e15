"""The checked layer: float64 fits with NumPy and pandas results. Private; see `zijax`."""
