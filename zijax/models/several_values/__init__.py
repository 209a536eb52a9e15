"""Inflation of several values of one count."""

from zijax.models.several_values.model import ValueInflated as ValueInflated
