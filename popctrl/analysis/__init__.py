"""What can be said of a run or a model afterwards."""
