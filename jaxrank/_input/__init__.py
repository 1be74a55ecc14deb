"""The door. What a user passes is read here once, into plain arrays with their names.

Bad values raise an error that names the cause. Traced values cannot be looked at, so for them only
shapes are checked here, and the compiled fit reports the rest in its status.
"""
