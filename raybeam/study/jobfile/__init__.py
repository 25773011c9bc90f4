"""A job file as users write it: its text, its values and its keys."""
