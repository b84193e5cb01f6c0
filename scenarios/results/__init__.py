"""What a run records, the verdict on it, and how both are written out."""
