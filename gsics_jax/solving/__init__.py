"""The entry points: their checks, and the messages for what fails."""
