"""How unlike the fitted rows a new one is: its gap to them, ranked among the gaps of ordinary rows."""
