"""The pages, rendered on the server. A module has the routes of one subject."""
