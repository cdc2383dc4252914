"""Runs on disk: their folders, their tables, and the finished work that they can reuse."""
