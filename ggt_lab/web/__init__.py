"""`ggt-lab serve`: pages and an HTTP API over a folder of ordinary run folders."""
