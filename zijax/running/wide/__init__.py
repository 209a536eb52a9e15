"""Fitting wide designs: the levels are profiled out, and the usual search does the rest.

The *inner* coefficients are those of the columns that lie within one level. The others are *outer*.
"""
