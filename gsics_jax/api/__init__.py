"""The entry points of a solve: parse the options, choose the backend, solve, report."""
