"""Compiled inner loops. Import them late: numba is slow to load."""
