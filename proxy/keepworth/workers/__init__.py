"""Makes several processes one cache, in which each key has one owner."""
