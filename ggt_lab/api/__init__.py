"""What Python users, the command line and the server all drive."""
