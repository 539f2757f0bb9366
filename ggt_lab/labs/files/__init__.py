"""The lab that works by files: rounds go out as worklists, and readouts and amendments come back."""
