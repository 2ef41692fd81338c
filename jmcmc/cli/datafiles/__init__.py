"""Read a config's data file. Start at ``data_file``; ``model_use`` picks what the model needs.

``delimited`` and ``json_data`` fill a ``table`` with cells of text. ``summaries`` takes out its
rows of totals and means, and ``cells`` turns the rest into numbers or codes.
"""
