"""What to test next. A stage is a function of its settings, the history and a seed: no I/O, no Ray, no truth."""
