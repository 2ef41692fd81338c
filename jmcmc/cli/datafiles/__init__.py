"""Read a config's data file. Start at ``data_file``; ``model_use`` picks what the model needs.

``table_*`` cut a text file into cells and ``json_*`` parse JSON. ``columns`` turns cells into
numbers or codes, after ``summary_*`` have looked for rows of totals and other statistics.
"""
