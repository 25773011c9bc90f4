"""From a job file to cells and shards, and the running of one shard."""
