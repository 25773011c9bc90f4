"""The `raybeam` command: parse, call one function, print."""
