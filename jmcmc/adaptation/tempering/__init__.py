"""What a tempering ladder learns: its temperatures, its reference, and where the modes are."""
