"""What a run returns: draws, their summary and cost, and files and figures made from them."""
