"""From a config or a call to a `Spec`."""
