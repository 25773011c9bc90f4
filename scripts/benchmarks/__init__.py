"""Benchmarks. Every figure is a ratio of times taken in one run, or stands beside one."""
