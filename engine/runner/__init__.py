"""Cutting a run into tasks, running them anywhere, and putting the results together."""
