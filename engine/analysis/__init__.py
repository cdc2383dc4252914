"""Metrics, tests and other figures, as plain functions of arrays and tables."""
