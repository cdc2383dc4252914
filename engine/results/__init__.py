"""What a run, a comparison or a race gives its user, and its folder on disk."""
