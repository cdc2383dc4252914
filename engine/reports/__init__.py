"""Pages and tear-sheets."""
