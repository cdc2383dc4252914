"""What a run produced: its tables, summary figures, paired tests, and charts of them."""
