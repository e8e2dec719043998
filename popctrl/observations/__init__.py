"""The observation model: which signals of a state are reported, what share of them, how late, and with what noise."""
