"""Read a config's data file. Start at ``data_file``; ``model_use`` picks what the model needs.

``text_table`` and ``json_data`` fill a ``table`` with cells of text. ``summaries`` takes out its
rows of totals and other statistics, and ``cells`` turns the rest into numbers or codes.
"""
