"""The limits of a run: how they are stated, kept, and checked afterwards."""
