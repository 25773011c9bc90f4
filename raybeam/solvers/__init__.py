"""One file per algorithm, and the loop that the uncompiled ones share."""
