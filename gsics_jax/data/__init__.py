"""Tables, the statistics made from them, and generated problems."""
