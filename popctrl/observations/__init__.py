"""What the world reveals: which part of a state is counted, how late, and with what noise."""
