"""From words to a verb, with a file for each."""
