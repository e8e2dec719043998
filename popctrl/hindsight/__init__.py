"""The comparators: the best fixed policy of each class, found in hindsight."""
