"""The Python half of `flowproof check`: it runs applications and properties for the search, and reports."""
