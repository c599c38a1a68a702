"""What to ship to whom, and the readout beside it."""
