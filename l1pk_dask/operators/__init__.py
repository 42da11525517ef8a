"""Linear measurements that `solve` takes in place of a tensor A."""
