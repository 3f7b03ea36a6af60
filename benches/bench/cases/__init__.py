"""Each function here measures one thing and returns it as a table."""
