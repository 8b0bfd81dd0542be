"""What a large solve calls on: independent blocks and the memory limit."""
