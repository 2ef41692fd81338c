"""How much burn-in is enough, and what each way of spending a budget buys."""
