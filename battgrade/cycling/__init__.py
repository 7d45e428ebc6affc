"""Time series: steps, capacity, pulses, rests and the curve model."""
