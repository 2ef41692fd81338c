"""One call of ``sample``: its arguments, its progress through burn-in and draws, and its result."""
