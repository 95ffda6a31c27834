"""The front doors: check the input, choose a method, run it, verify, and build the result."""
