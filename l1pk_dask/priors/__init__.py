"""What a good solution looks like: sparse, low rank, or sparse in space-time blocks."""
