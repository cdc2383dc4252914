"""From a file as its vendor wrote it to dated values, one concern to a module."""
