"""The penalties, a file each: the value, the dual set and the active structure."""
