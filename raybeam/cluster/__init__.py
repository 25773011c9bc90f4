"""Where shards run: this process, a private local Ray, or a cluster."""
