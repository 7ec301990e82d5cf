"""Each benchmark yields rows of the table: what was measured, and the result."""
