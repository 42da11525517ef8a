"""The one loop: row order, step, momentum and stop rule."""
