"""Fill in the lost pixels of one tile."""
