"""The stored record of a campaign: its events, their formats, and the state that they add up to."""
