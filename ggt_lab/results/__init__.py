"""What a record says to its users: the result, the tables of calls, and the signatures."""
