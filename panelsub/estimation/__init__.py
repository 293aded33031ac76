"""Least squares over slopes, groups and factors. Works on arrays only.

The notation follows ``docs/model.md``. Inside this package a panel is stored period by entity,
``(T, N)``, so that elementwise work runs along the long axis.
"""
