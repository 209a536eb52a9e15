"""Predictors as sums of terms: their designs, penalties, scaling and layout in memory."""
