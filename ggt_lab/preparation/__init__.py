"""A protocol with its files read in and checked, before any liquid is spent."""
