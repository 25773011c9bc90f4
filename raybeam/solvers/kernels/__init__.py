"""The compiled solvers. Each number in here is a vector of lanes, one lane per instance."""
