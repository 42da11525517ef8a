"""How good a result is: metrics, and the report that shows it."""
