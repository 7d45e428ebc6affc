"""Current pulses, and the resistances that they give."""
