"""The penalties. Each keeps its dual set, its derivative and, if it needs one, its own dual objective together."""
