"""How far a fitted graph can be trusted."""
