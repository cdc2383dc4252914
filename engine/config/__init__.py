"""Configs: reading, overriding, checking, and turning names into strategies."""
