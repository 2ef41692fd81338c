"""One chain, one step."""
