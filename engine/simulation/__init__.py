"""The event loop and what it needs: the ledger, orders, universe, schedule and windows."""
