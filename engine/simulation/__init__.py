"""Windows, the event loop, and each strategy's account."""
