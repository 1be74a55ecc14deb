"""The door: what a user passes becomes plain arrays with their names, or a clear error."""
