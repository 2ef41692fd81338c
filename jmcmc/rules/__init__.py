"""The rules that end burn-in. Each looks at a window of draws, and owns no loop."""
