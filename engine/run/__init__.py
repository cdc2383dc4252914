"""The runner, its workers and its cache; and races and today's orders, which use it."""
